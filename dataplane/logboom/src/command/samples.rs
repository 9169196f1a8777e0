//! The values of a metric query: a table on a terminal, and in a pipe one line for each.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use logboom_client::Sample;
use logboom_model::Labels;
use serde_json::json;

use crate::flags::{LineFormat, Look};
use crate::output::lines::Clock;
use crate::output::table::Table;
use crate::output::{FAINT, NAME, Output, PLAIN};

/// With more series than this, a range has a row for each value, in place of a column for each series.
const MAX_SERIES_COLUMNS: usize = 6;

pub fn print(samples: &[Sample], is_range: bool, look: &Look) -> Result<()> {
    let mut out = Output::coloured(look.colour.color);
    let clock = Clock::of(&out);
    if matches!(look.output, LineFormat::Text) && out.is_terminal() && !samples.is_empty() {
        table(samples, is_range, &clock).print(&mut out)?;
        return out.flush();
    }
    for Sample { labels, timestamp, value } in samples {
        match look.output {
            LineFormat::Text => out.text(format_args!("{} {labels} {value}", clock.show(*timestamp))),
            LineFormat::Raw => out.text(value),
            LineFormat::Json => {
                let labels = BTreeMap::from_iter(labels.iter());
                out.text(json!({"timestamp": timestamp.0.to_string(), "labels": labels, "value": value}))
            }
        }?;
    }
    out.flush()
}

fn table(samples: &[Sample], is_range: bool, clock: &Clock) -> Table {
    let series = BTreeSet::from_iter(samples.iter().map(|sample| &sample.labels));
    let names = BTreeSet::from_iter(series.iter().flat_map(|labels| labels.iter()).map(|(name, _)| name));
    if is_range && series.len() <= MAX_SERIES_COLUMNS {
        let headings = series.iter().map(|labels| heading(labels, names.len()));
        let mut table = Table::new(["TIME".into()].into_iter().chain(headings), series.len());
        let mut moments = BTreeMap::<_, BTreeMap<_, _>>::new();
        for Sample { labels, timestamp, value } in samples {
            moments.entry(*timestamp).or_default().insert(labels, rounded(value));
        }
        for (time, mut values) in moments {
            let cells = series.iter().map(|labels| values.remove(labels).map_or((FAINT, "-".into()), |v| (PLAIN, v)));
            table.add([(FAINT, clock.show(time))].into_iter().chain(cells));
        }
        return table;
    }
    let mut table = Table::new(is_range.then_some("TIME").into_iter().chain(names.iter().copied()).chain(["VALUE"]), 1);
    for Sample { labels, timestamp, value } in samples {
        let time = is_range.then(|| (FAINT, clock.show(*timestamp)));
        let cells = names.iter().map(|name| (NAME, labels.get(name).unwrap_or("-").into()));
        table.add(time.into_iter().chain(cells).chain([(PLAIN, rounded(value))]));
    }
    table
}

/// If all series have one and the same label, its value is enough.
fn heading(labels: &Labels, names: usize) -> String {
    match labels.iter().next() {
        None => "VALUE".into(),
        Some((_, value)) if names == 1 => value.into(),
        Some(_) => labels.to_string(),
    }
}

/// Six significant digits, or all that are before the point.
fn rounded(value: &str) -> String {
    match value.parse::<f64>() {
        Ok(number) if number.is_normal() && number.abs() < 1e5 => {
            format!("{number:.5e}").parse().unwrap_or(number).to_string()
        }
        Ok(number) if number.is_normal() => format!("{number:.0}"),
        _ => value.into(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn values_are_rounded_for_reading() {
        let values = ["3", "0.016666666666666666", "-12.3456789", "1234567.8", "0", "NaN", "+Inf"];
        assert_eq!(values.map(super::rounded), ["3", "0.0166667", "-12.3457", "1234568", "0", "NaN", "+Inf"]);
    }
}
