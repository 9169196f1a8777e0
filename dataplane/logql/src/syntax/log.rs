//! The grammar of selectors and pipelines.

use super::tokens::finite_number;
use super::{Parsed, Parser, Source, Spelled, spelled};
use crate::log::{
    Assignment, Comparison, ERROR, Extraction, Extractor, IpRange, JsonPath, LabelChoice, LabelSource, LineFilter,
    LineOp, LogfmtFlags, Pattern, Predicate, Stage, Term,
};
use crate::quantity::{self, Quantity};
use crate::selector::MatchOp;
use crate::template::Template;
use crate::{LogQuery, Matcher, Selector};

/// Stages, the terms of line filters and the tests of label filters each cost time on every line.
const MAX_STAGES: usize = 1024;

spelled! {
    /// These words cannot name a label in a label filter.
    Keyword {
        Json = "json", Logfmt = "logfmt", Regexp = "regexp", Pattern = "pattern", Unpack = "unpack",
        Decolorize = "decolorize", Drop = "drop", Keep = "keep", Unwrap = "unwrap", And = "and", Or = "or",
        LineFormat = "line_format", LabelFormat = "label_format",
    }
}

impl Parser<'_> {
    pub(crate) fn log_query(&mut self) -> Parsed<LogQuery> {
        if self.sees("(") {
            return self.parenthesised(Self::log_query);
        }
        let query = LogQuery::new(self.narrow_selector()?, self.stages()?);
        if self.sees("|") || self.sees("[") {
            return Err(self.error_at(self.at, "a range or unwrap needs a function around it, such as rate(…)"));
        }
        Ok(query)
    }

    pub(crate) fn selector(&mut self) -> Parsed<Selector> {
        self.expect("{")?;
        let matchers = if self.sees("}") { Vec::new() } else { self.list(Self::matcher)? };
        if self.eat("}") { Ok(Selector(matchers.into())) } else { Err(self.expected("\",\" or \"}\"")) }
    }

    /// A selector that a user cannot make match everything by accident.
    pub(super) fn narrow_selector(&mut self) -> Parsed<Selector> {
        let start = self.at;
        let selector = self.selector()?;
        if self.source == Source::User && selector.matchers().iter().all(|matcher| matcher.matches("")) {
            let problem = r#"a selector needs at least one matcher that rejects the empty value, such as app=~".+""#;
            return Err(self.error_at(start, problem));
        }
        Ok(selector)
    }

    fn matcher(&mut self) -> Parsed<Matcher> {
        let name = self.name()?;
        let op = self.eat_any().ok_or_else(|| self.expected("=, !=, =~ or !~"))?;
        self.matcher_value(name, op)
    }

    fn matcher_value(&mut self, name: String, op: MatchOp) -> Parsed<Matcher> {
        self.compiled(|value, regexes| Matcher::new(name, op, value, regexes))
    }

    /// All stages up to the end of the pipeline or to its `| unwrap`.
    pub(super) fn stages(&mut self) -> Parsed<Vec<Stage>> {
        let mut stages = Vec::new();
        loop {
            if let Some(op) = self.eat_any() {
                stages.push(Stage::Line(self.line_filter(op)?));
            } else if self.look_ahead(|parser| parser.eat("|") && !parser.sees("unwrap")) {
                self.expect("|")?;
                stages.push(self.piped_stage()?);
            } else {
                return Ok(stages);
            }
        }
    }

    fn count_stage(&mut self) -> Parsed<()> {
        self.stages += 1;
        if self.stages > MAX_STAGES {
            return Err(self.error_at(self.at, format!("the query has more than {MAX_STAGES} stages and filters")));
        }
        Ok(())
    }

    fn line_filter(&mut self, op: LineOp) -> Parsed<LineFilter> {
        let mut terms = Vec::new();
        while terms.is_empty() || self.eat("or") {
            self.count_stage()?;
            terms.push(match op {
                LineOp::Contains | LineOp::NotContains if self.eat_function("ip") => Term::Ip(self.ip_range()?),
                LineOp::Contains | LineOp::NotContains => Term::text(&self.bytes()?),
                LineOp::Regex | LineOp::NotRegex => self.compiled(Term::regex)?,
                LineOp::Pattern | LineOp::NotPattern => Term::Pattern(self.compiled(|text, _| Pattern::filter(text))?),
            });
        }
        Ok(LineFilter { op, terms })
    }

    fn ip_range(&mut self) -> Parsed<IpRange> {
        self.expect("(")?;
        let range = self.compiled(|text, _| IpRange::parse(text))?;
        self.expect(")").map(|()| range)
    }

    fn piped_stage(&mut self) -> Parsed<Stage> {
        let start = self.at;
        let stage = match self.eat_any() {
            Some(Keyword::Json) => Stage::Extract(Extractor::Json(self.extractions(JsonPath::parse)?)),
            Some(Keyword::Logfmt) => {
                Stage::Extract(Extractor::Logfmt(self.logfmt_flags(), self.extractions(|_| Ok(()))?))
            }
            Some(Keyword::Regexp) => Stage::Extract(self.compiled(Extractor::regexp)?),
            Some(Keyword::Pattern) => {
                Stage::Extract(Extractor::Pattern(self.compiled(|text, _| Pattern::parser(text))?))
            }
            Some(Keyword::Unpack) => Stage::Unpack,
            Some(Keyword::Decolorize) => Stage::Decolorize,
            Some(Keyword::LineFormat) => Stage::LineFormat(self.compiled(Template::parse)?),
            Some(Keyword::LabelFormat) => Stage::LabelFormat(self.assignments()?),
            Some(Keyword::Drop) => Stage::Drop(self.list(Self::label_choice)?),
            Some(Keyword::Keep) => Stage::Keep(self.list(Self::label_choice)?),
            None if !self.sees_name() && !self.sees("(") => return Err(self.expected("a stage or a label filter")),
            Some(Keyword::Unwrap | Keyword::And | Keyword::Or) | None => {
                self.at = start;
                return self.predicate().map(Stage::Filter);
            }
        };
        self.count_stage().map(|()| stage)
    }

    fn logfmt_flags(&mut self) -> LogfmtFlags {
        let mut flags = LogfmtFlags::default();
        loop {
            if self.eat("--strict") {
                flags.strict = true;
            } else if self.eat("--keep-empty") {
                flags.keep_empty = true;
            } else {
                return flags;
            }
        }
    }

    fn extractions<P>(&mut self, compile: fn(&str) -> Result<P, String>) -> Parsed<Vec<Extraction<P>>> {
        if !self.sees_name() {
            return Ok(Vec::new());
        }
        self.list(|parser| {
            parser.count_stage()?;
            let name = parser.name()?;
            let (start, source) =
                if parser.eat("=") { (parser.at, parser.string()?) } else { (parser.at, name.clone()) };
            let path = compile(&source).map_err(|problem| parser.error_at(start, problem))?;
            Ok(Extraction { name, source, path })
        })
    }

    fn assignments(&mut self) -> Parsed<Vec<Assignment>> {
        let mut targets = Vec::new();
        self.list(|parser| {
            parser.count_stage()?;
            let (start, target) = (parser.at, parser.name()?);
            if target == ERROR {
                return Err(parser.error_at(start, "label_format cannot set __error__"));
            }
            if targets.contains(&target) {
                return Err(parser.error_at(start, "label_format sets this label twice"));
            }
            targets.push(target.clone());
            parser.expect("=")?;
            let source = if parser.sees_name() {
                LabelSource::Label(parser.name()?)
            } else {
                LabelSource::Template(parser.compiled(Template::parse)?)
            };
            Ok(Assignment { target, source })
        })
    }

    fn label_choice(&mut self) -> Parsed<LabelChoice> {
        self.count_stage()?;
        let name = self.name()?;
        match self.eat_any() {
            Some(op) => self.matcher_value(name, op).map(LabelChoice::Matching),
            None => Ok(LabelChoice::Named(name)),
        }
    }

    pub(super) fn predicate(&mut self) -> Parsed<Predicate> {
        let mut alternatives = vec![self.conjunction()?];
        while self.eat("or") {
            alternatives.push(self.conjunction()?);
        }
        Ok(if alternatives.len() == 1 { alternatives.remove(0) } else { Predicate::Any(alternatives) })
    }

    fn conjunction(&mut self) -> Parsed<Predicate> {
        let mut parts = vec![self.test()?];
        while self.eat("and") || self.eat(",") || self.sees("(") || (self.sees_name() && !self.sees("or")) {
            parts.push(self.test()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Predicate::All(parts) })
    }

    fn test(&mut self) -> Parsed<Predicate> {
        if self.sees("(") {
            return self.parenthesised(Self::predicate);
        }
        self.count_stage()?;
        if Keyword::ALL.iter().any(|(keyword, _)| self.sees(keyword)) {
            return Err(self.expected("a label name that is not a keyword"));
        }
        let name = self.name()?;
        let at_operator = self.at;
        if !self.sees("==")
            && let Some(op) = self.eat_any()
        {
            if self.sees_string() || matches!(op, MatchOp::Regex | MatchOp::NotRegex) {
                return self.matcher_value(name, op).map(Predicate::Text);
            }
            if self.eat_function("ip") {
                return Ok(Predicate::Ip { name, op, range: self.ip_range()? });
            }
            self.at = at_operator;
        }
        let (op, what) = match self.eat_any() {
            Some(op) if op != Comparison::NotEqual => (op, "a number, a duration or a size"),
            Some(op) => (op, "a string, a number, a duration or a size"),
            None if self.eat("=") => (Comparison::Equal, "a string, a number, a duration or a size"),
            None => return Err(self.expected("a comparison such as =, =~ or >")),
        };
        let (quantity, value, literal) = self.quantity(what, |text| {
            let (quantity, value) = (finite_number(text).map(|number| (Quantity::Number, number)))
                .or_else(|| Some((Quantity::Duration, quantity::seconds(quantity::any_duration(text)?))))
                .or_else(|| Some((Quantity::Size, quantity::size(text)?)))?;
            Some((quantity, value, text.to_owned()))
        })?;
        Ok(Predicate::Compare { name, op, quantity, value, literal })
    }
}
