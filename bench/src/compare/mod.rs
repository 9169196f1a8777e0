//! Logboom and VictoriaLogs, one after the other, on the same bodies and the same questions.

mod contender;
mod logboom;
mod question;
mod victoria;

use std::path::PathBuf;

use anyhow::Result;

pub use self::contender::{Contender, Results, ask_once, ingest, measure, median_millis};
pub use self::logboom::Logboom;
pub use self::question::Question;
use self::victoria::{Mode, VictoriaLogs};
use crate::figures::{MB, rounded, table};
use crate::workload::{Probes, Workload};

#[derive(clap::Args)]
pub struct Options {
    /// Megabytes of lines to generate.
    #[arg(long, default_value_t = 1000, conflicts_with = "files")]
    megabytes: usize,
    /// Decides the generated lines.
    #[arg(long, default_value_t = 1, conflicts_with = "files")]
    seed: u64,
    /// Push the *.log files of this folder, in place of generated lines.
    #[arg(long, value_name = "FOLDER", requires_all = ["needle", "phrase", "regex"])]
    files: Option<PathBuf>,
    /// With --files: text that a few lines hold, such as an id.
    #[arg(long, requires = "files")]
    needle: Option<String>,
    /// With --files: text that many lines hold.
    #[arg(long, requires = "files")]
    phrase: Option<String>,
    /// With --files: a regex that begins with a rare literal.
    #[arg(long, requires = "files")]
    regex: Option<String>,
    /// A logboom binary. bench/run builds one unless this is given.
    #[arg(long, value_name = "FILE")]
    logboom: PathBuf,
    /// A VictoriaLogs binary. bench/run builds one unless this is given.
    #[arg(long, value_name = "FILE", required_unless_present = "alone")]
    victoria_logs: Option<PathBuf>,
    /// Measure only Logboom.
    #[arg(long, conflicts_with = "victoria_logs")]
    alone: bool,
    /// Do not wait a minute for Logboom's last merge, and so leave its cost out.
    #[arg(long)]
    hasty: bool,
}

impl Options {
    fn workload(&self) -> Result<Workload> {
        match (&self.files, self.needle.clone(), self.phrase.clone(), self.regex.clone()) {
            (Some(folder), Some(needle), Some(phrase), Some(regex)) => {
                Workload::read(folder, Probes { needle, phrase, regex })
            }
            _ => Workload::generate(self.seed, self.megabytes),
        }
    }
}

pub async fn run(options: &Options) -> Result<String> {
    eprintln!("preparing the bodies");
    let workload = options.workload()?;
    let logboom = Logboom::start(&options.logboom, options.hasty).await?;
    let mut results = vec![("Logboom", measure("Logboom", logboom, &workload).await?)];
    if let Some(binary) = &options.victoria_logs {
        for mode in [Mode::AsShipped, Mode::WholeLines] {
            let server = VictoriaLogs::start(binary, mode).await?;
            results.push((mode.name(), measure(mode.name(), server, &workload).await?));
        }
    }
    let (truth, questions) = (&workload.truth, Question::all(&workload.truth));
    let size = format!("Workload: {} MB in {} lines.", rounded(truth.line_bytes as f64 / MB), truth.lines);
    Ok([size, figures(&questions, &results), spellings(&questions, &results)].join("\n\n"))
}

#[derive(Clone, Copy)]
enum Better {
    More,
    Less,
}

impl Better {
    /// How many times better `ours` is than the best of `theirs`.
    fn lead(self, ours: f64, theirs: &[f64]) -> Option<f64> {
        let leads = theirs.iter().map(|theirs| match self {
            Self::More => ours / theirs,
            Self::Less => theirs / ours,
        });
        leads.min_by(f64::total_cmp)
    }
}

/// Logboom's results come first.
pub fn figures(questions: &[Question], results: &[(&str, Results)]) -> String {
    let row = |name: &str, better: Better, figure: &dyn Fn(&Results) -> f64| {
        let values: Vec<_> = results.iter().map(|(_, results)| figure(results)).collect();
        let lead = better.lead(values[0], &values[1..]).map(|lead| format!("{}x", rounded(lead)));
        [name.to_owned()].into_iter().chain(values.into_iter().map(rounded)).chain(lead).collect()
    };
    let mut rows = vec![
        row("ingest, MB/s", Better::More, &|results| results.megabytes_per_second),
        row("ingest, CPU-seconds per GB", Better::Less, &|results| results.cpu_seconds_per_gigabyte),
        row("ingest, peak memory in MB", Better::Less, &|results| results.peak_megabytes),
        row("compression ratio", Better::More, &|results| results.compression),
    ];
    for (index, question) in questions.iter().enumerate() {
        rows.push(row(&format!("{}, ms", question.name()), Better::Less, &|results| results.queries[index].millis));
    }
    let mut header = titles("Measure", results);
    header.extend((results.len() > 1).then_some("Logboom's lead over the better"));
    table(&header, rows)
}

fn spellings(questions: &[Question], results: &[(&str, Results)]) -> String {
    let rows = questions.iter().enumerate().map(|(index, question)| {
        let spellings = results.iter().map(|(_, results)| format!("`{}`", results.queries[index].spelling));
        [question.name().to_owned()].into_iter().chain(spellings).collect()
    });
    table(&titles("Query", results), rows)
}

fn titles<'a>(first: &'a str, results: &[(&'a str, Results)]) -> Vec<&'a str> {
    [first].into_iter().chain(results.iter().map(|&(name, _)| name)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_is_over_the_better_rival() {
        assert_eq!(Better::More.lead(100.0, &[20.0, 50.0]), Some(2.0));
        assert_eq!(Better::Less.lead(100.0, &[20.0, 50.0]), Some(0.2));
        assert_eq!(Better::Less.lead(100.0, &[]), None);
    }
}
