//! The log files that the main test pushes, and what a cluster must answer about them. `grep` is the judge.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use logboom_harness::{Rows, success};
use serde_json::Value;
use tempfile::TempDir;

use crate::cluster::Forward;

/// Each line filter, with the `grep` flags that mean the same.
const FILTERS: [(&str, &str, &str); 8] = [
    ("|=", "-F", "error"),
    ("|=", "-F", "INFO"),
    ("|=", "-F", "Failed password for"),
    ("|=", "-F", "a needle that no file holds"),
    ("!=", "-Fv", "INFO"),
    ("|~", "-E", "[0-9]+\\.[0-9]+\\.[0-9]+\\.[0-9]+"),
    ("|~", "-E", "WARN|[Ee]xception"),
    ("!~", "-Ev", "^[0-9]"),
];

pub struct Corpus {
    files: Vec<PathBuf>,
    _generated: TempDir,
}

impl Corpus {
    /// The `*.log` files of `LOGBOOM_E2E_LOGS` or, without it, generated ones.
    pub fn open() -> Result<Self> {
        let generated = TempDir::new()?;
        let folder = match std::env::var_os("LOGBOOM_E2E_LOGS") {
            Some(folder) => PathBuf::from(folder),
            None => generate(generated.path()).map(|()| generated.path().to_owned())?,
        };
        let mut files = fs::read_dir(&folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        files.retain(|file| file.extension().is_some_and(|extension| extension == "log"));
        ensure!(!files.is_empty(), "{} has no *.log files", folder.display());
        files.sort();
        Ok(Self { files, _generated: generated })
    }

    pub async fn push(&self, to: &Forward) -> Result<()> {
        for (number, file) in self.files.iter().enumerate() {
            success(to.post("/api/v1/push").query(&[("label", format!("file={number}"))]).body(fs::read(file)?))
                .await?;
        }
        Ok(())
    }

    /// Fails unless each file comes back whole, in order and once, and each filter agrees with `grep -c`.
    pub async fn check(&self, at: &Forward) -> Result<()> {
        let mut total = 0;
        for (number, file) in self.files.iter().enumerate() {
            let text = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
            let sent: Vec<&str> = text.split_terminator('\n').collect();
            let got = lines(at, &format!("{{file=\"{number}\"}}")).await?;
            let difference = sent.iter().zip(&got).find(|(sent, got)| sent != got);
            ensure!(got == sent, "{}: {} lines of {}; {difference:?}", file.display(), got.len(), sent.len());
            total += sent.len();
        }
        let mut sums = Vec::new();
        for (operator, flags, pattern) in FILTERS {
            let query = format!("{{file=~\".+\"}} {operator} `{pattern}`");
            let wanted = self.files.iter().map(|file| grep(flags, pattern, file)).collect::<Result<Vec<_>>>()?;
            let (counted, listed) = (self.counts(at, &query).await?, lines(at, &query).await?.len());
            ensure!(counted == wanted, "{query} counts {counted:?}, and grep {wanted:?}");
            ensure!(listed == wanted.iter().sum::<usize>(), "{query} gives {listed} lines, and grep {wanted:?}");
            sums.push(listed);
        }
        println!("{total} lines of {} files are as sent; filters and grep both count {sums:?}", self.files.len());
        Ok(())
    }

    /// The matches in each file, as Loki's API counts them.
    async fn counts(&self, at: &Forward, query: &str) -> Result<Vec<usize>> {
        let query = format!("sum by (file) (count_over_time({query} [1h]))");
        let answer = success(at.get("/loki/api/v1/query").query(&[("query", query)])).await?;
        let answer: Value = serde_json::from_str(&answer.text().await?)?;
        let mut counts = vec![0; self.files.len()];
        for sample in answer["data"]["result"].as_array().context("no result")? {
            let number = |text: &Value| text.as_str().and_then(|text| text.parse::<usize>().ok()).context("no number");
            counts[number(&sample["metric"]["file"])?] = number(&sample["value"][1])?;
        }
        Ok(counts)
    }
}

async fn lines(at: &Forward, query: &str) -> Result<Vec<String>> {
    Rows::open(at.get("/api/v1/query").query(&[("query", query), ("limit", "0")])).await?.lines().await
}

fn grep(flags: &str, pattern: &str, file: &Path) -> Result<usize> {
    let output = Command::new("grep").env("LC_ALL", "C").args(["-ac", flags, "-e", pattern]).arg(file).output()?;
    String::from_utf8(output.stdout)?.trim().parse().with_context(|| format!("grep failed on {}", file.display()))
}

/// Files with what real ones have: true repeats, quotes, controls, other scripts, CRLF, and no final newline.
fn generate(folder: &Path) -> Result<()> {
    let line = |n: usize| match n % 7 {
        0 => format!("{n} INFO served 10.0.{}.{} in {}ms", n % 251, n % 13, n % 97),
        1 => format!("sshd[{n}]: Failed password for \"guest\" from 192.0.2.{}", n % 256),
        2 | 3 => "the very same line, twice in a row ".to_owned(),
        4 => format!(r#"{{"level":"error","n":{n},"path":"C:\\temp\n"}}"#),
        5 => format!("\t\u{1b}[33mWARN\u{1b}[0m Größe überschritten, 重试 {n} 🪵"),
        _ => format!("{n} java.io.IOException: {}", "x".repeat(n % 900)),
    };
    let lines: Vec<String> = (0..3000).map(line).collect();
    fs::write(folder.join("unix.log"), lines.join("\n") + "\n")?;
    fs::write(folder.join("windows.log"), lines[..2000].join("\r\n"))?;
    Ok(())
}
