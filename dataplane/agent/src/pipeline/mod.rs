//! What happens to a target's lines between their source and a batch.

mod multiline;
mod stages;
mod time_format;

use std::sync::Arc;

use logboom_model::{Labels, Timestamp};
use tokio::time::Instant;

use crate::text::CONTINUED;
use crate::{Batch, Entry};
use multiline::Group;
pub(crate) use stages::Stages;
use stages::Worker;
pub use time_format::TimeFormat;

/// A line as its source gives it. Reading from `mark` gives the lines after it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Raw<M> {
    pub timestamp: Timestamp,
    pub text: Vec<u8>,
    /// The line goes on in the next one.
    pub continued: bool,
    /// For a target that spans namespaces, the one that this line is of.
    pub namespace: Option<Box<str>>,
    pub mark: M,
}

impl<M> Raw<M> {
    pub fn new(timestamp: Timestamp, text: Vec<u8>, continued: bool, mark: M) -> Self {
        Self { timestamp, text, continued, namespace: None, mark }
    }
}

/// The pipeline of one target.
pub(crate) struct Pipeline<M> {
    labels: Labels,
    worker: Worker,
    group: Option<Group<M>>,
    /// The last line that is in a batch, or was dropped, and how many entries that made.
    reached: Option<(M, u64)>,
}

impl<M> Pipeline<M> {
    pub fn new(labels: Labels, stages: &Arc<Stages>) -> Self {
        Self {
            labels,
            worker: Worker::new(stages.clone()),
            group: stages.multiline.clone().map(Group::new),
            reached: None,
        }
    }

    pub fn push(&mut self, raw: Raw<M>, batch: &mut Batch) {
        let whole = match &mut self.group {
            Some(group) => group.push(raw),
            None => Some(raw),
        };
        self.finish(whole, batch);
    }

    /// When the lines that wait for their entry's end should stop waiting.
    pub fn due(&self) -> Option<Instant> {
        self.group.as_ref()?.due()
    }

    /// Ends the entry that is being joined, if it has waited long enough or `force` says so.
    pub fn flush(&mut self, force: bool, batch: &mut Batch) {
        if force || self.due().is_some_and(|due| due <= Instant::now()) {
            let whole = self.group.as_mut().and_then(Group::take);
            self.finish(whole, batch);
        }
    }

    pub fn has_advanced(&self) -> bool {
        self.reached.is_some()
    }

    /// The mark to keep once the batch is acknowledged, and how many entries it has gained since the last call.
    pub fn take_reached(&mut self) -> Option<(M, u64)> {
        self.reached.take()
    }

    fn finish(&mut self, raw: Option<Raw<M>>, batch: &mut Batch) {
        let Some(Raw { timestamp, text, continued, namespace, mark }) = raw else { return };
        let labels = namespace
            .map_or_else(|| self.labels.clone(), |name| self.labels.iter().chain([("namespace", &*name)]).collect());
        let metadata = if continued { vec![(CONTINUED.0.into(), CONTINUED.1.into())] } else { Vec::new() };
        let kept = self.worker.run(Entry { labels, timestamp, line: text, metadata }).map(|entry| batch.push(entry));
        self.reached =
            Some((mark, self.reached.as_ref().map_or(0, |(_, entries)| *entries) + u64::from(kept.is_some())));
    }
}

#[cfg(test)]
mod tests {
    use logboom_model::Result;

    use super::*;
    use crate::batch::tests::describe;

    fn stages(yaml: &str) -> Result<Arc<Stages>> {
        Stages::new(&logboom_model::yaml::parse::<Vec<_>>(yaml)?).map(Arc::new)
    }

    fn run(yaml: &str, lines: &[&str]) -> Vec<String> {
        let (mut pipeline, mut batch) =
            (Pipeline::new(Labels::from_iter([("app", "a")]), &stages(yaml).unwrap()), Batch::default());
        for (mark, line) in lines.iter().enumerate() {
            pipeline.push(Raw::new(Timestamp(0), line.as_bytes().into(), false, mark), &mut batch);
        }
        pipeline.flush(true, &mut batch);
        assert_eq!(
            pipeline.take_reached(),
            Some((lines.len() - 1, batch.entries())),
            "dropped lines move the mark too"
        );
        describe(&batch.take())
    }

    #[test]
    fn each_stage_does_its_job() {
        for (yaml, line, want) in [
            (
                "[{json: {fields: {l: a.level}}}, {labels: {level: l}}]",
                r#"{"a":{"level":"warn"}}"#,
                r#"{app="a", level="warn"} 0 {"a":{"level":"warn"}}"#,
            ),
            ("[{json: {fields: {level: ''}}}, {labels: {level: ''}}]", "no json", r#"{app="a"} 0 no json"#),
            (
                "[{logfmt: {fields: {id: trace-id}}}, {structuredMetadata: {id: ''}}]",
                r#"trace-id="x y""#,
                r#"{app="a"} 0 trace-id="x y" id=x y"#,
            ),
            (
                "[{json: {fields: {m: ''}}}, {logfmt: {source: m, fields: {app: ''}}}, {labels: {app: ''}}]",
                r#"{"m":"app=b"}"#,
                r#"{app="b"} 0 {"m":"app=b"}"#,
            ),
            (
                r"[{regex: {expression: '^(?P<t>\d+)'}}, {timestamp: {source: t, format: unix}}]",
                "17 up",
                r#"{app="a"} 17 17 up"#,
            ),
            (r"[{regex: {expression: '^(?P<t>\w+)'}}, {timestamp: {source: t}}]", "never", r#"{app="a"} 0 never"#),
            ("[{drop: {expression: debug}}]", "a debug line", ""),
            ("[{drop: {source: app, expression: a, longerThan: 5}}]", "short", r#"{app="a"} 0 short"#),
            ("[{drop: {source: app, expression: a, longerThan: 5}}]", "longer", ""),
            (
                r"[{redact: {expression: '(pin)=\d+', replacement: '$1=*'}}]",
                "pin=1 pin=22",
                r#"{app="a"} 0 pin=* pin=*"#,
            ),
            (
                r"[{logfmt: {fields: {p: ''}}}, {structuredMetadata: {m: p}}, {redact: {expression: '\d+'}}, {labels: {p: ''}}]",
                "p=1",
                r#"{app="a", p="[redacted]"} 0 p=[redacted] m=[redacted]"#,
            ),
        ] {
            assert_eq!(run(yaml, &[line]).concat(), want, "{yaml}");
        }
    }

    #[test]
    fn lines_are_joined_up_to_a_bound() {
        let lines = run(r"[{multiline: {firstLine: '^\S', maxLines: 3}}]", &[" orphan", "A", " 1", " 2", " 3", "B"]);
        assert_eq!(lines.iter().map(|line| &line[12..]).collect::<Vec<_>>(), [" orphan", "A\n 1\n 2", " 3", "B"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiting_entry_holds_the_mark_back_until_it_has_waited_enough() {
        let mut pipeline = Pipeline::new(Labels::default(), &stages("[{multiline: {firstLine: A}}]").unwrap());
        let mut batch = Batch::default();
        pipeline.push(Raw::new(Timestamp(0), "A".into(), false, 7), &mut batch);
        pipeline.flush(false, &mut batch);
        assert_eq!(pipeline.take_reached(), None);
        tokio::time::sleep_until(pipeline.due().unwrap()).await;
        pipeline.flush(false, &mut batch);
        assert_eq!(pipeline.take_reached(), Some((7, 1)));
    }

    #[test]
    fn mistakes_name_their_stage() {
        for (yaml, want) in [
            ("[{}]", "stages[0]: set exactly one"),
            ("[{drop: {expression: a}, redact: {expression: a}}]", "set exactly one"),
            ("[{drop: {expression: a}}, {multiline: {firstLine: a}}]", "stages[1]: multiline must be the first"),
            ("[{regex: {expression: '('}}]", "unclosed group"),
            ("[{regex: {expression: a}}]", "no named group"),
            ("[{drop: {}}]", "would drop every entry"),
            ("[{labels: {a-b: ''}}]", "label name \"a-b\""),
            ("[{json: {fields: {a: 'x['}}}]", "stages[0]"),
            ("[{timestamp: {source: t, zone: Mars/Olympus}}]", "Mars/Olympus"),
        ] {
            let error = stages(yaml).err().unwrap();
            assert!(error.message.contains(want), "{yaml}: {error}");
        }
    }
}
