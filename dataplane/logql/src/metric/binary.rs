//! Binary operators, and how they pair the series of two vectors. Series are paired at each point by itself.

use std::collections::BTreeMap;
use std::fmt;

use logboom_model::{Error, Labels, Result};

use super::evaluate::{Member, Meter, Point, Track, Value, group, interleave, tidy};
use super::{Expr, Grouping};
use crate::log::Comparison;
use crate::syntax::{Joined, spelled};

spelled! {
    Operator {
        Or = "or", And = "and", Unless = "unless",
        Equal = "==", NotEqual = "!=", AtMost = "<=", AtLeast = ">=", Less = "<", Greater = ">",
        Add = "+", Subtract = "-", Multiply = "*", Divide = "/", Modulo = "%", Power = "^",
    }
}

impl Operator {
    /// Higher binds tighter.
    pub(crate) fn precedence(self) -> u8 {
        match self {
            Self::Or => 1,
            Self::And | Self::Unless => 2,
            Self::Equal | Self::NotEqual | Self::AtMost | Self::AtLeast | Self::Less | Self::Greater => 3,
            Self::Add | Self::Subtract => 4,
            Self::Multiply | Self::Divide | Self::Modulo => 5,
            Self::Power => 6,
        }
    }

    /// The lowest precedence that the left operand can have without parentheses.
    fn left_precedence(self) -> u8 {
        self.precedence() + u8::from(self == Self::Power)
    }

    /// The same for the right operand.
    pub(crate) fn right_precedence(self) -> u8 {
        self.precedence() + u8::from(self != Self::Power)
    }

    fn action(self) -> Action {
        match self {
            Self::Or | Self::And | Self::Unless => Action::Set,
            Self::Equal => Action::Compare(Comparison::Equal),
            Self::NotEqual => Action::Compare(Comparison::NotEqual),
            Self::AtMost => Action::Compare(Comparison::AtMost),
            Self::AtLeast => Action::Compare(Comparison::AtLeast),
            Self::Less => Action::Compare(Comparison::Less),
            Self::Greater => Action::Compare(Comparison::Greater),
            Self::Add => Action::Compute(|a, b| a + b),
            Self::Subtract => Action::Compute(|a, b| a - b),
            Self::Multiply => Action::Compute(|a, b| a * b),
            Self::Divide => Action::Compute(|a, b| if b == 0.0 { f64::NAN } else { a / b }),
            Self::Modulo => Action::Compute(|a, b| a % b),
            Self::Power => Action::Compute(f64::powf),
        }
    }
}

enum Action {
    Set,
    Compare(Comparison),
    Compute(fn(f64, f64) -> f64),
}

spelled! {
    /// The operand that may have many series for one of the other.
    Side { Left = "group_left", Right = "group_right" }
}

#[derive(Debug)]
pub(crate) struct Matching {
    /// The labels that partners agree on.
    pub key: Grouping,
    /// With the labels to copy from the other side.
    pub many: Option<(Side, Vec<String>)>,
}

#[derive(Debug)]
pub(crate) struct Binary {
    pub op: Operator,
    pub as_bool: bool,
    pub matching: Option<Matching>,
    pub left: Expr,
    pub right: Expr,
}

impl Binary {
    pub(crate) fn check(&self) -> Result<(), String> {
        let op = self.op;
        let is_set = matches!(op.action(), Action::Set);
        if self.as_bool && !matches!(op.action(), Action::Compare(_)) {
            Err(format!("bool belongs to comparisons, not to {op}"))
        } else if is_set && (self.left.is_scalar() || self.right.is_scalar()) {
            Err(format!("{op} needs series on both sides: wrap the number in vector(…)"))
        } else if is_set && self.many().is_some() {
            Err(format!("{op} takes no group_left or group_right"))
        } else {
            Ok(())
        }
    }

    fn many(&self) -> Option<&(Side, Vec<String>)> {
        self.matching.as_ref()?.many.as_ref()
    }

    /// The result for two values. A comparison that filters gives `kept`, or nothing.
    fn combine(&self, left: f64, right: f64, kept: f64) -> Option<f64> {
        match self.op.action() {
            Action::Compute(compute) => Some(compute(left, right)),
            Action::Compare(comparison) if self.as_bool => Some(comparison.holds(left, right).into()),
            Action::Compare(comparison) => comparison.holds(left, right).then_some(kept),
            Action::Set => Some(kept),
        }
    }

    pub(super) fn apply(&self, left: Value, right: Value, meter: &mut Meter) -> Result<Value> {
        let tracks = match (left, right) {
            (Value::Scalar(a), Value::Scalar(b)) => return Ok(Value::Scalar(self.combine(a, b, 1.0).unwrap_or(0.0))),
            (Value::Vector(tracks), Value::Scalar(b)) => map_values(tracks, meter, |a| self.combine(a, b, a)),
            (Value::Scalar(a), Value::Vector(tracks)) => map_values(tracks, meter, |b| self.combine(a, b, b)),
            (Value::Vector(left), Value::Vector(right)) => {
                let all = Grouping::new(true, Vec::new());
                let key = self.matching.as_ref().map_or(&all, |matching| &matching.key);
                match self.op.action() {
                    Action::Set => self.set_operation(left, right, key, meter),
                    _ => self.pair(left, right, key, meter),
                }
            }
        };
        tidy(tracks?).map(Value::Vector)
    }

    fn set_operation(
        &self,
        left: Vec<Track>,
        right: Vec<Track>,
        key: &Grouping,
        meter: &mut Meter,
    ) -> Result<Vec<Track>> {
        let (filtered, judges) = if self.op == Operator::Or { (right, left) } else { (left, right) };
        let judges = group(judges, key);
        let mut output = Vec::new();
        for (labels, tracks) in group(filtered, key) {
            let partners = judges.get(&labels).map(|tracks| interleave(tracks)).unwrap_or_default();
            for mut track in tracks {
                track.points.retain(|(point, _)| at(&partners, *point).is_empty() != (self.op == Operator::And));
                meter.push(&mut output, track)?;
            }
        }
        if self.op == Operator::Or {
            judges.into_values().flatten().try_for_each(|track| meter.push(&mut output, track))?;
        }
        Ok(output)
    }

    fn pair(&self, left: Vec<Track>, right: Vec<Track>, key: &Grouping, meter: &mut Meter) -> Result<Vec<Track>> {
        let swapped = matches!(self.many(), Some((Side::Right, _)));
        let (many, one) = if swapped { (right, left) } else { (left, right) };
        let one = group(one, key);
        let mut output = Vec::new();
        for (shared, tracks) in group(many, key) {
            let Some(partner_tracks) = one.get(&shared) else { continue };
            let partners = interleave(partner_tracks);
            let rivals = if self.many().is_none() { interleave(&tracks) } else { Vec::new() };
            for track in tracks {
                let mut by_partner = BTreeMap::<u32, Vec<Point>>::new();
                for (point, own) in track.points {
                    let partner = match at(&partners, point) {
                        [] => continue,
                        [partner] if at(&rivals, point).len() < 2 => partner,
                        [_] => return Err(ambiguous(&shared, "left", "say so with group_left")),
                        _ if self.many().is_none() => {
                            return Err(ambiguous(&shared, "right", "say so with group_right"));
                        }
                        _ => {
                            return Err(ambiguous(
                                &shared,
                                if swapped { "left" } else { "right" },
                                "only one side may",
                            ));
                        }
                    };
                    let (a, b) = if swapped { (partner.value, own) } else { (own, partner.value) };
                    by_partner.entry(partner.track).or_default().extend(self.combine(a, b, a).map(|it| (point, it)));
                }
                for (partner, points) in by_partner {
                    let labels = match self.many() {
                        Some((_, copied)) => {
                            copy_labels(&track.labels, &partner_tracks[partner as usize].labels, copied)
                        }
                        None => shared.clone(),
                    };
                    meter.push(&mut output, Track { labels, points })?;
                }
            }
        }
        Ok(output)
    }
}

fn map_values(tracks: Vec<Track>, meter: &mut Meter, map: impl Fn(f64) -> Option<f64>) -> Result<Vec<Track>> {
    let mut output = Vec::new();
    for Track { labels, points } in tracks {
        let points = points.into_iter().filter_map(|(point, value)| Some((point, map(value)?))).collect();
        meter.push(&mut output, Track { labels, points })?;
    }
    Ok(output)
}

/// Up to two of the members at `point`: enough to tell none, one and several apart.
fn at(members: &[Member], point: u32) -> &[Member] {
    let from = &members[members.partition_point(|member| member.point < point)..];
    &from[..from.iter().take(2).take_while(|member| member.point == point).count()]
}

fn ambiguous(key: &Labels, side: &str, remedy: &str) -> Error {
    Error::invalid(format!("multiple matches for labels {key}: the {side} side has several series; {remedy}"))
}

fn copy_labels(own: &Labels, other: &Labels, copied: &[String]) -> Labels {
    let is_copied = |name: &str| copied.iter().any(|known| known == name);
    own.iter().filter(|(name, _)| !is_copied(name)).chain(other.iter().filter(|(name, _)| is_copied(name))).collect()
}

impl fmt::Display for Binary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operand = |f: &mut fmt::Formatter<'_>, operand: &Expr, min_precedence| match operand {
            Expr::Binary(inner) if inner.op.precedence() < min_precedence => write!(f, "({inner})"),
            _ => operand.fmt(f),
        };
        operand(f, &self.left, self.op.left_precedence())?;
        write!(f, " {}{} ", self.op, if self.as_bool { " bool" } else { "" })?;
        if let Some(Matching { key, many }) = &self.matching {
            write!(f, "{} ({}) ", if key.without { "ignoring" } else { "on" }, Joined(&key.names, ", "))?;
            many.iter().try_for_each(|(side, copied)| write!(f, "{side} ({}) ", Joined(copied, ", ")))?;
        }
        operand(f, &self.right, self.op.right_precedence())
    }
}
