//! The seeded workload: 20 nodes that each run one pod of 30 apps, and push in turn as node agents do.

use anyhow::Result;
use fastrand::Rng;
use jiff::Timestamp;

use super::lines::Format::{self, Json, Logfmt, Nginx, Text};
use super::lines::{Author, PHRASE, REGEX};
use super::{BODY_BYTES, JSON_APP, Probes, Run, SPAN, Workload};

const NODES: usize = 20;

/// Each app's namespace, name, format, and percentage of the bytes.
#[rustfmt::skip]
const APPS: [(&str, &str, Format, usize); 30] = [
    ("shop", "frontend", Json, 9), ("shop", "catalog", Json, 7), ("shop", "search", Json, 6),
    ("shop", "cart", Json, 5), ("shop", JSON_APP, Json, 4), ("shop", "orders", Json, 4),
    ("shop", "reviews", Json, 2), ("shop", "pricing", Json, 2), ("shop", "coupons", Json, 1),
    ("money", "payments", Json, 3), ("money", "ledger", Json, 1), ("money", "fraud", Json, 1),
    ("people", "accounts", Json, 2), ("people", "sessions", Json, 2), ("people", "consent", Json, 1),
    ("edge", "ingress", Nginx, 8), ("edge", "assets", Nginx, 4), ("edge", "images", Nginx, 2),
    ("edge", "partners", Nginx, 2), ("edge", "backoffice", Nginx, 1),
    ("platform", "queue", Logfmt, 6), ("platform", "scheduler", Logfmt, 4), ("platform", "indexer", Logfmt, 4),
    ("platform", "mailer", Logfmt, 2), ("platform", "backup", Logfmt, 1),
    ("depot", "inventory", Text, 6), ("depot", "shipping", Text, 4), ("depot", "returns", Text, 3),
    ("depot", "invoices", Text, 2), ("depot", "reports", Text, 1),
];

impl Workload {
    /// About `megabytes` of lines, rounded up to a body from every node.
    pub fn generate(seed: u64, megabytes: usize) -> Result<Self> {
        Self::of_streams(seed, megabytes, NODES * APPS.len())
    }

    /// The same from more nodes, whose bodies are smaller if there are more nodes than megabytes.
    pub fn of_streams(seed: u64, megabytes: usize, streams: usize) -> Result<Self> {
        let node_count = streams.div_ceil(APPS.len());
        let body_bytes = BODY_BYTES.min(BODY_BYTES * megabytes.max(NODES) / node_count);
        let mut author = Author::new(seed);
        let needle = author.trace_id();
        let mut workload = Self::empty(Probes { needle: needle.clone(), phrase: PHRASE.into(), regex: REGEX.into() })?;
        let nodes: Vec<_> = (0..node_count).map(|node| pod_labels(node, &mut author.random)).collect();
        let rounds = megabytes.div_ceil(node_count).max(1) as i64;
        let period = SPAN / rounds;
        for round in 0..rounds {
            if round == rounds / 2 {
                author.next_trace_id = Some(needle.clone());
            }
            let from = workload.start + round * period;
            for pods in &nodes {
                let runs = APPS.iter().zip(pods).map(|(&(_, app, format, percent), labels)| {
                    let count = body_bytes * percent / 100 / format.typical_bytes();
                    let mut times: Vec<_> = (0..count).map(|_| author.random.i64(from..from + period)).collect();
                    times.sort_unstable();
                    let line = |time: i64| Ok((time, author.line(format, Timestamp::from_nanosecond(time.into())?)));
                    let lines = times.into_iter().map(line).collect::<Result<_>>()?;
                    Ok(Run { app: app.to_owned(), labels: labels.clone(), lines })
                });
                workload.add_body(runs.collect::<Result<_>>()?)?;
            }
        }
        Ok(workload)
    }
}

fn pod_labels(node: usize, random: &mut Rng) -> [String; APPS.len()] {
    APPS.map(|(namespace, app, ..)| {
        let pod = format!("{app}-{:010x}", random.u64(..1 << 40));
        format!(r#"{{app="{app}", namespace="{namespace}", node="node-{node:02}", pod="{pod}"}}"#)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_workload_is_as_documented() {
        let Workload { bodies, truth, .. } = Workload::generate(1, 20).unwrap();
        assert_eq!((bodies.len(), truth.volume.len()), (NODES, APPS.len()));
        assert!((19_000_000..21_000_000).contains(&truth.line_bytes), "{} bytes", truth.line_bytes);
        assert!((160..180).contains(&(truth.line_bytes / truth.lines)), "{} lines", truth.lines);
        assert!((65..75).contains(&(truth.with_phrase * 1000 / truth.lines)), "{} phrases", truth.with_phrase);
        assert_eq!(truth.with_needle.timestamps().len(), 1);
        assert_eq!(truth.probes.fragment(), truth.probes.needle[4..28]);
        assert!(truth.server_errors > 0);
    }

    #[test]
    fn lines_are_as_long_as_the_shares_assume() {
        let mut author = Author::new(1);
        for format in [Json, Nginx, Logfmt, Text] {
            let mean = (0..5000).map(|_| author.line(format, Timestamp::UNIX_EPOCH).len()).sum::<usize>() / 5000;
            assert!(mean.abs_diff(format.typical_bytes()) <= 2, "{format:?}: {mean}");
        }
    }

    #[test]
    fn the_seed_decides_the_lines() {
        let lines = |seed| {
            let mut author = Author::new(seed);
            [Json, Nginx, Logfmt, Text].map(|format| author.line(format, Timestamp::UNIX_EPOCH))
        };
        assert_eq!(lines(1), lines(1));
        assert_ne!(lines(1), lines(2));
    }
}
