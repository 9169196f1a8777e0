//! The grammar of metric queries.

use super::{Parsed, Parser};
use crate::log::Stage;
use crate::metric::{
    Aggregation, Aggregator, Binary, Conversion, Expr, Grouping, LabelReplace, Matching, Operator, RangeFunction,
    RangeSpec, Side, Unwrap, Window,
};
use crate::quantity::{any_duration, prometheus_duration};
use crate::regex::Purpose;
use crate::{MetricQuery, Selector};

/// A chain of operators deepens the tree without nesting the text.
const MAX_OPERATORS: usize = 256;
/// Each range aggregation is a scan of its own.
const MAX_RANGES: usize = 64;

/// The argument of a range function. Its window may stand in several places.
struct RangeArgument {
    selector: Selector,
    stages: Vec<Stage>,
    unwrap: Option<Unwrap>,
    window: Option<Window>,
}

impl Parser<'_> {
    pub(super) fn metric_query(&mut self) -> Parsed<MetricQuery> {
        let query = MetricQuery::new(self.expression(0)?);
        if query.ranges().len() > MAX_RANGES {
            return Err(self.error_at(0, format!("the query has more than {MAX_RANGES} range aggregations")));
        }
        Ok(query)
    }

    /// Operands joined by operators that bind at least as tightly as `min_precedence`.
    fn expression(&mut self, min_precedence: u8) -> Parsed<Expr> {
        let mut left = self.operand()?;
        loop {
            let start = self.at;
            let Some(op) = self.eat_any().filter(|op: &Operator| op.precedence() >= min_precedence) else {
                self.at = start;
                return Ok(left);
            };
            self.operators += 1;
            if self.operators > MAX_OPERATORS {
                return Err(self.error_at(start, format!("the query has more than {MAX_OPERATORS} operators")));
            }
            let (as_bool, matching) = (self.eat("bool"), self.matching()?);
            let right = self.nested(|parser| parser.expression(op.right_precedence()))?;
            let binary = Binary { op, as_bool, matching, left, right };
            binary.check().map_err(|problem| self.error_at(start, problem))?;
            left = Expr::Binary(Box::new(binary));
        }
    }

    fn matching(&mut self) -> Parsed<Option<Matching>> {
        let Some(key) = self.label_list("on", "ignoring")? else { return Ok(None) };
        let Some(side) = self.eat_any::<Side>() else { return Ok(Some(Matching { key, many: None })) };
        // A parenthesis may also open the right operand.
        let has_list = self.look_ahead(|parser| parser.names().is_ok());
        let copied = if has_list { self.names()? } else { Vec::new() };
        Ok(Some(Matching { key, many: Some((side, copied)) }))
    }

    fn label_list(&mut self, only: &str, except: &str) -> Parsed<Option<Grouping>> {
        let without = self.eat(except);
        (without || self.eat(only)).then(|| Ok(Grouping::new(without, self.names()?))).transpose()
    }

    fn grouping(&mut self) -> Parsed<Option<Grouping>> {
        self.label_list("by", "without")
    }

    fn names(&mut self) -> Parsed<Vec<String>> {
        self.expect("(")?;
        let names = if self.sees(")") { Vec::new() } else { self.list(Self::name)? };
        self.expect(")").map(|()| names)
    }

    fn operand(&mut self) -> Parsed<Expr> {
        let start = self.at;
        if self.sees("(") {
            self.parenthesised(|parser| parser.expression(0))
        } else if self.sees_number() {
            self.number().map(Expr::Number)
        } else if let Some(function) = self.eat_any() {
            self.range_aggregation(function, start)
        } else if let Some(aggregator) = self.eat_any() {
            self.aggregation(aggregator, start)
        } else if self.eat("vector") {
            self.parenthesised(Self::number).map(Expr::Vector)
        } else if self.eat("label_replace") {
            self.parenthesised(Self::label_replace)
        } else if self.sees("{") {
            Err(self.error_at(start, "expected a metric expression, found a log query: wrap it, as in rate({…}[5m])"))
        } else if self.depth == 0 {
            Err(self.expected("a selector in braces, a function or a number"))
        } else {
            Err(self.expected("a function or a number"))
        }
    }

    fn vector_argument(&mut self) -> Parsed<Expr> {
        let start = self.at;
        let argument = self.expression(0)?;
        if argument.is_scalar() {
            return Err(self.error_at(start, "expected series, found a number: wrap it in vector(…)"));
        }
        Ok(argument)
    }

    fn parameter(&mut self, wanted: bool) -> Parsed<Option<f64>> {
        wanted.then(|| self.number().and_then(|number| self.expect(",").map(|()| number))).transpose()
    }

    fn aggregation(&mut self, aggregator: Aggregator, start: usize) -> Parsed<Expr> {
        let mut grouping = self.grouping()?;
        let (count, input) =
            self.parenthesised(|parser| Ok((parser.parameter(aggregator.selects())?, parser.vector_argument()?)))?;
        if grouping.is_none() {
            grouping = self.grouping()?;
        }
        let aggregation = Aggregation { aggregator, count, grouping, input };
        aggregation.check().map_err(|problem| self.error_at(start, problem))?;
        Ok(Expr::Aggregation(Box::new(aggregation)))
    }

    fn label_replace(&mut self) -> Parsed<Expr> {
        let input = self.vector_argument()?;
        self.expect(",")?;
        let target = self.compiled(|name, _| {
            let valid = logboom_model::is_label_name(&name);
            valid.then_some(name).ok_or_else(|| "the target is not a valid label name".to_owned())
        })?;
        self.expect(",")?;
        let replacement = self.string()?;
        self.expect(",")?;
        let source = self.string()?;
        self.expect(",")?;
        let (regex, pattern) =
            self.compiled(|pattern, regexes| Ok((regexes.anchored(&pattern, Purpose::Capture)?, pattern)))?;
        Ok(Expr::LabelReplace(Box::new(LabelReplace { input, target, replacement, source, pattern, regex })))
    }

    fn range_aggregation(&mut self, function: RangeFunction, start: usize) -> Parsed<Expr> {
        self.expect("(")?;
        let quantile = self.parameter(function == RangeFunction::Quantile)?;
        let RangeArgument { selector, stages, unwrap, window } = self.range_argument()?;
        let window = window.ok_or_else(|| self.expected("a range such as [5m]"))?;
        self.expect(")")?;
        let log = crate::LogQuery::new(selector, stages);
        let spec = RangeSpec { function, quantile, log, unwrap, window, grouping: self.grouping()? };
        spec.check().map_err(|problem| self.error_at(start, problem))?;
        Ok(Expr::Range(spec.into()))
    }

    fn range_argument(&mut self) -> Parsed<RangeArgument> {
        let mut argument = if self.sees("(") {
            self.parenthesised(Self::range_argument)?
        } else {
            RangeArgument { selector: self.narrow_selector()?, stages: Vec::new(), unwrap: None, window: None }
        };
        if argument.stages.is_empty() && argument.unwrap.is_none() {
            self.window(&mut argument.window)?;
            argument.stages = self.stages()?;
            argument.unwrap = self.eat("|").then(|| self.unwrap_clause()).transpose()?;
        }
        self.window(&mut argument.window).map(|()| argument)
    }

    fn window(&mut self, window: &mut Option<Window>) -> Parsed<()> {
        if window.is_none() && self.eat("[") {
            let positive = |text: &str| prometheus_duration(text).filter(|&nanos| nanos > 0);
            let range = self.quantity("a duration above zero in whole units, such as 5m or 1h30m", positive)?;
            self.expect("]")?;
            let offset = if self.eat("offset") { self.quantity("a duration", any_duration)? } else { 0 };
            *window = Some(Window { range, offset });
        }
        Ok(())
    }

    fn unwrap_clause(&mut self) -> Parsed<Unwrap> {
        self.expect("unwrap")?;
        let converts = self.look_ahead(|parser| parser.eat_any::<Conversion>().is_some() && parser.sees("("));
        let conversion = if converts { self.eat_any() } else { None };
        let name = if converts { self.parenthesised(Self::name)? } else { self.name()? };
        let mut filters = Vec::new();
        while self.eat("|") {
            filters.push(self.predicate()?);
        }
        Ok(Unwrap { name, conversion, filters })
    }
}
