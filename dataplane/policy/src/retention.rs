//! Which of a tenant's lines are past retention at a given moment.
//!
//! A stream has the period of the first rule that takes it, or else the tenant's. Everything before the *horizon* has
//! passed the longest of those; what has passed a shorter one is [`Expired`].

use logboom_logql::Selector;
use logboom_model::settings::{StreamRetention, TenantRetention};
use logboom_model::{Error, Labels, Period, Result, Timestamp};

/// One tenant's retention by age.
#[derive(Debug)]
pub struct Retention {
    /// As it was written.
    pub settings: TenantRetention,
    rules: Vec<(Selector, Period)>,
}

/// Lines that are past retention, although they are not before the horizon.
#[derive(Debug, Clone)]
pub struct Expired {
    /// Those of the streams that this takes,
    pub selector: Selector,
    /// and none of these,
    pub except: Vec<Selector>,
    /// with an earlier timestamp than this.
    pub before: Timestamp,
}

impl Retention {
    pub(crate) fn new(settings: TenantRetention) -> Result<Self> {
        let compile = |(at, rule): (usize, &StreamRetention)| match Selector::parse(&rule.selector) {
            Ok(selector) => Ok((selector, rule.period)),
            Err(error) => Err(Error::invalid(format!("streams[{at}].selector: {error}"))),
        };
        Ok(Self { rules: settings.streams.iter().flatten().enumerate().map(compile).collect::<Result<_>>()?, settings })
    }

    /// Every line before this is past retention, whatever its stream.
    pub fn horizon(&self, now: Timestamp) -> Timestamp {
        let by_rules = self.rules.iter().map(|(_, period)| cutoff(now, Some(*period)));
        by_rules.fold(cutoff(now, self.settings.period), Timestamp::min)
    }

    /// The lines of one stream before this are past retention.
    pub fn horizon_of_stream(&self, labels: &Labels, now: Timestamp) -> Timestamp {
        let rule = self.rules.iter().find(|(selector, _)| selector.matches(labels));
        cutoff(now, rule.map(|(_, period)| *period).or(self.settings.period))
    }

    /// What is past retention from the horizon on.
    pub fn expired(&self, now: Timestamp) -> Vec<Expired> {
        let (horizon, mut earlier, mut expired) = (self.horizon(now), Vec::new(), Vec::new());
        let rules = self.rules.iter().map(|(selector, period)| (selector.clone(), Some(*period)));
        for (selector, period) in rules.chain([(Selector::all(), self.settings.period)]) {
            let before = cutoff(now, period);
            if before > horizon {
                expired.push(Expired { selector: selector.clone(), except: earlier.clone(), before });
            }
            earlier.push(selector);
        }
        expired
    }
}

/// Without a period, that is 1970: no earlier line is ever taken.
fn cutoff(now: Timestamp, period: Option<Period>) -> Timestamp {
    period.map_or(Timestamp(0), |period| (now - period.0).max(Timestamp(0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_decides_and_the_horizon_and_the_expired_say_the_same() {
        let rules = r#"streams: [{selector: '{app="audit"}', period: 90s}, {selector: '{env="dev"}', period: 10s}]"#;
        let second = |count: i64| Timestamp(count * 1_000_000_000);
        let now = second(100);
        for (period, otherwise, horizon) in [("period: 30s", 70, 10), ("period: 95s", 5, 5), ("", 0, 0)] {
            let retention = Retention::new(logboom_model::yaml::parse(&format!("{rules}\n{period}")).unwrap()).unwrap();
            assert_eq!(retention.horizon(now), second(horizon));
            for (app, env, want) in [("audit", "dev", 10), ("shop", "dev", 90), ("shop", "live", otherwise)] {
                let labels = Labels::from_iter([("app", app), ("env", env)]);
                let takes = |expired: &Expired| {
                    expired.selector.matches(&labels) && !expired.except.iter().any(|spared| spared.matches(&labels))
                };
                let cutoffs = retention.expired(now).into_iter().filter(takes).map(|expired| expired.before);
                assert_eq!(cutoffs.fold(retention.horizon(now), Timestamp::max), second(want), "{period} {labels}");
                assert_eq!(retention.horizon_of_stream(&labels, now), second(want), "{period} {labels}");
            }
        }
    }
}
