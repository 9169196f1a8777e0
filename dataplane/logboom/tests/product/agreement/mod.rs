//! Real members against a plain evaluator, on random entries and queries: on one node and on six, while the entries
//! are on the ingesters, on both tiers, on the stores, and compacted. `SEED` picks other entries and queries.

mod generate;
mod plain;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use logboom_harness::{Cluster, Member, Shape, success, wait_for};
use serde_json::{Value, json};

use self::generate::{SPREAD, pick};
use self::plain::{Entry, Labels, Log};
use crate::http::{SECOND, an_hour_ago, answer, ask, text};
use crate::program::{BINARY, settings};

/// Of each kind, at each stage.
const QUERIES: usize = 40;

const DAY: i64 = 86_400 * SECOND;

/// Only a flush moves entries, and the stores soon merge their files.
const SETTINGS: &str = "{ingester: {segmentAge: 1h}, store: {repairInterval: 200ms}}";

struct Trial {
    cluster: Cluster,
    seed: u64,
    rng: Rng,
    /// The entries lie around it, so that they are of two days.
    midnight: i64,
    /// In the order that they were pushed.
    entries: Vec<Entry>,
    /// How many entries and points were expected, and so compared.
    compared: usize,
}

fn labels(object: &Value) -> Labels {
    serde_json::from_value(object.clone()).unwrap()
}

impl Trial {
    fn node(&mut self) -> Arc<Member> {
        self.rng.choice(self.cluster.members()).unwrap()
    }

    /// Pushes some entries through `node`, and again through any other, which must show in no answer.
    async fn push(&mut self, node: Arc<Member>) {
        let mut entries: Vec<_> = (0..40).map(|_| generate::entry(&mut self.rng, self.midnight)).collect();
        entries.sort_by_key(|entry| entry.stream.clone());
        let streams = entries.chunk_by(|a, b| a.stream == b.stream).map(|entries| {
            let without = |labels: &Labels, name: &str| {
                Labels::from_iter(labels.clone().into_iter().filter(|(it, _)| it != name))
            };
            let values =
                entries.iter().map(|it| json!([it.time.to_string(), it.line, without(&it.metadata, "detected_level")]));
            json!({"stream": without(&entries[0].stream, "service_name"), "values": Value::from_iter(values)})
        });
        let body = json!({"streams": Value::from_iter(streams)}).to_string();
        for node in [node, self.node()] {
            let push = node.post("/loki/api/v1/push").header("content-type", "application/json");
            success(push.body(body.clone())).await.unwrap();
        }
        self.entries.extend(entries);
    }

    fn range(&mut self) -> (i64, i64) {
        let start = self.midnight + self.rng.i64(-SPREAD - 5..20) * SECOND;
        (start, start + self.rng.i64(1..3 * SPREAD) * SECOND)
    }

    async fn ask(&mut self, route: &str, query: &str) -> (Value, String) {
        let answer = answer(ask(&self.node(), &format!("/loki/api/v1/{route}"), query)).await;
        (answer, format!("SEED={} {route} {query}", self.seed))
    }

    async fn check_logs(&mut self) {
        let (query, (start, end)) = (generate::log(&mut self.rng, false), self.range());
        let (limit, direction) =
            (pick(&mut self.rng, &[1, 5, 30, 5000]), pick(&mut self.rng, &["forward", "backward"]));
        let mut entries: Vec<_> = self.entries.iter().filter(|entry| (start..end).contains(&entry.time)).collect();
        entries.sort_by_key(|entry| entry.time);
        if direction == "backward" {
            entries.reverse();
        }
        let mut want = BTreeMap::<_, Vec<_>>::new();
        for (time, (labels, line)) in entries.iter().filter_map(|it| Some((it.time, query.run(it)?))).take(limit) {
            want.entry(labels).or_default().push(json!([time.to_string(), line]));
            self.compared += 1;
        }
        let route = format!("query_range?start={start}&end={end}&limit={limit}&direction={direction}");
        let (answer, case) = self.ask(&route, &query.to_string()).await;
        let streams = answer["data"]["result"].as_array().unwrap().iter();
        let found = streams.map(|stream| (labels(&stream["stream"]), stream["values"].as_array().unwrap().clone()));
        assert_eq!(BTreeMap::from_iter(found), want, "{case}");
    }

    async fn check_metric(&mut self) {
        let (query, step) = (generate::metric(&mut self.rng), pick(&mut self.rng, &[5, 20, 60]));
        let first = self.rng.i64(-SPREAD / step..=0);
        let times: Vec<_> =
            (first..=first + self.rng.i64(0..6)).map(|point| self.midnight + point * step * SECOND).collect();
        let vectors = times.iter().zip(query.at(&self.entries, &times));
        let points = vectors
            .flat_map(|(time, vector)| vector.into_iter().map(move |(labels, value)| ((labels, time / SECOND), value)));
        let want = BTreeMap::from_iter(points);

        let route = format!("query_range?start={}&end={}&step={step}", times[0], times[times.len() - 1]);
        let (answer, case) = self.ask(&route, &query.to_string()).await;
        let mut found = BTreeMap::<_, f64>::new();
        for series in answer["data"]["result"].as_array().unwrap() {
            for point in series["values"].as_array().unwrap() {
                let value = point[1].as_str().unwrap().parse().unwrap();
                found.insert((labels(&series["metric"]), point[0].as_i64().unwrap()), value);
            }
        }
        assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(want.keys()), "{case}");
        for ((point, found), want) in found.iter().zip(want.values()) {
            assert!((found - want).abs() <= 1e-9 * want.abs().max(1.0), "{case}: {point:?} is {found}, not {want}");
        }
        self.compared += want.len();
    }

    async fn check_index(&mut self) {
        let (query, (start, end)) =
            (Log { selector: generate::selector(&mut self.rng), stages: Vec::new() }, self.range());
        let taken =
            self.entries.iter().filter(|entry| (start..end).contains(&entry.time) && query.run(entry).is_some());
        let streams = BTreeSet::from_iter(taken.clone().map(|entry| entry.stream.clone()));
        let want = json!([streams.len(), taken.clone().count(), taken.map(|entry| entry.line.len()).sum::<usize>()]);
        let (stats, case) = self.ask(&format!("index/stats?start={start}&end={end}"), &query.to_string()).await;
        assert_eq!(json!([stats["streams"], stats["entries"], stats["bytes"]]), want, "{case}");
        let (series, case) = self
            .ask(&format!("series?start={start}&end={end}&match[]={}", query.to_string().replace('+', "%2B")), "")
            .await;
        assert_eq!(BTreeSet::from_iter(series["data"].as_array().unwrap().iter().map(labels)), streams, "{case}");
    }

    async fn check(&mut self) {
        self.compared = 0;
        for round in 0..QUERIES {
            self.check_logs().await;
            self.check_metric().await;
            if round % 4 == 0 {
                self.check_index().await;
            }
        }
        assert!(self.compared > 100, "SEED={}: only {} entries and points were compared", self.seed, self.compared);
    }

    async fn flush(&mut self) {
        self.node().admin("flush").await.unwrap();
    }

    async fn has_compacted(&self) -> bool {
        let mut compacted = false;
        for member in self.cluster.members() {
            let metrics = text(member.get("/metrics")).await;
            compacted |=
                metrics.lines().any(|line| line.starts_with("logboom_store_compacted_bytes") && !line.ends_with(" 0"));
        }
        compacted
    }
}

async fn agree(cluster: Cluster, default_seed: u64) {
    let seed = std::env::var("SEED").map_or(default_seed, |seed| seed.parse().expect("SEED is a whole number"));
    let midnight = an_hour_ago() / DAY * DAY;
    let mut trial = Trial { cluster, seed, rng: Rng::with_seed(seed), midnight, entries: Vec::new(), compared: 0 };
    for node in trial.cluster.members().into_iter().cycle().take(4) {
        trial.push(node).await;
    }
    trial.check().await;
    trial.flush().await;
    let first = trial.cluster.members().remove(0);
    trial.push(first.clone()).await;
    trial.check().await;
    trial.flush().await;
    trial.check().await;
    // Only the files of one writer are sure to be merged with each other.
    for _ in 0..10 {
        trial.push(first.clone()).await;
        trial.flush().await;
    }
    let compacted = || async { anyhow::Context::context(trial.has_compacted().await.then_some(()), "none yet") };
    wait_for("a compaction", compacted).await.unwrap();
    trial.check().await;
}

#[tokio::test]
async fn one_node_agrees_with_a_plain_evaluator() {
    agree(Cluster::serve(BINARY, &settings(SETTINGS)).await.unwrap(), 1).await;
}

#[tokio::test]
async fn six_nodes_agree_with_a_plain_evaluator() {
    agree(Cluster::start(BINARY, Shape::THREE_AND_THREE, &settings(SETTINGS)).await.unwrap(), 2).await;
}
