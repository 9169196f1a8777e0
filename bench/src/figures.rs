//! Summing up samples, and writing them down.

use std::fs;

use anyhow::{Context, Result};

/// Bytes in a megabyte.
pub const MB: f64 = 1e6;

/// The sample at `fraction` of the sorted `samples`, by nearest rank. There must be one at least.
pub fn quantile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() as f64 * fraction).ceil() as usize).saturating_sub(1)]
}

pub fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

/// Two significant digits, or all those before the point.
pub fn rounded(value: f64) -> String {
    let decimals = match value.abs() {
        9.95.. => 0,
        0.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

/// The median, then the least and the most.
pub fn spread(samples: &[f64]) -> String {
    let [median, least, most] = [0.5, 0.0, 1.0].map(|fraction| rounded(quantile(samples, fraction)));
    format!("{median} ({least} to {most})")
}

/// A Markdown table.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |cells: &[String]| {
        let cells: Vec<_> = cells.iter().map(|cell| cell.replace('|', "\\|")).collect();
        format!("| {} |", cells.join(" | "))
    };
    let titles: Vec<_> = header.iter().map(|&title| title.to_owned()).collect();
    let mut lines = vec![line(&titles), format!("|{}", "---|".repeat(header.len()))];
    lines.extend(rows.into_iter().map(|row| line(&row)));
    lines.join("\n")
}

/// This machine, in a sentence.
pub fn hardware() -> Result<String> {
    let field = |file: &str, key: &str| -> Result<Option<String>> {
        let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
        Ok(text.lines().find_map(|line| Some(line.strip_prefix(key)?.split_once(':')?.1.trim().to_owned())))
    };
    let processor = field("/proc/cpuinfo", "model name")?.unwrap_or_else(|| std::env::consts::ARCH.to_owned());
    let kib: f64 = field("/proc/meminfo", "MemTotal")?.context("no MemTotal")?.trim_end_matches(" kB").parse()?;
    let cores = std::thread::available_parallelism()?;
    Ok(format!("Machine: {cores} cores of {processor}, {:.0} GiB of memory.", kib / f64::from(1 << 20)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_take_the_nearest_rank() {
        let samples: Vec<_> = (1..=200).rev().map(f64::from).collect();
        for (fraction, want) in [(0.0, 1.0), (0.5, 100.0), (0.99, 198.0), (1.0, 200.0)] {
            assert_eq!(quantile(&samples, fraction), want, "{fraction}");
        }
        assert_eq!(spread(&[0.123, 1234.5, 5.67]), "5.7 (0.12 to 1234)");
    }

    #[test]
    fn a_pipe_in_a_cell_does_not_split_it() {
        assert_eq!(table(&["Query"], [vec!["a |= b".to_owned()]]), "| Query |\n|---|\n| a \\|= b |");
    }
}
