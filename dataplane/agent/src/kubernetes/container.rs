//! Reads one container's log through the API server, over any number of connections and restarts.
//!
//! Each connection asks from a little before the last line, since the API takes only whole seconds, and passes over
//! the overlap. The end of a connection says nothing about the container; only its pod's status does.

use std::sync::Arc;
use std::time::Duration;

use futures::AsyncBufReadExt;
use kube::api::{ListParams, LogParams};
use kube::core::Request;
use logboom_model::{Code, Error, Result, Timestamp};
use tokio::time::timeout;

use super::lane::{Feed, Line};
use super::objects::core_resource;
use super::{ContainerState, api_error};
use crate::files::split_time;
use crate::overlap::{Anchor, Counter, MAX_INVERSION, Overlap};
use crate::pipeline::Raw;
use crate::text::Lines;

const OPEN_DEADLINE: Duration = Duration::from_secs(30);

/// A connection can go mute when its file is rotated, so one that is silent for this long, or twice, is made anew.
const MAX_SILENCE: Duration = Duration::from_secs(60);

/// A replay that pauses for this long has reached the log's present end.
const REPLAY_PAUSE: Duration = Duration::from_secs(1);

/// How often the kubelet may refuse the log of a container that has ended, before it is asked no more.
const MAX_REFUSALS: u32 = 5;

pub(super) struct Reader {
    pub feed: Feed,
    pub namespace: String,
    pub pod: String,
    pub uid: String,
    pub container: String,
    /// The last line that was given.
    pub last: Option<Anchor>,
    /// The size of what followed the last newline when the last connection ended.
    pub unended: usize,
}

impl Reader {
    /// Reads until the pod is deleted and its log has ended.
    pub async fn run(mut self) {
        let (context, target) = (self.feed.context.clone(), self.feed.target.clone());
        let (mut retrier, mut refusals) = (context.client.retrier("read a pod's log"), 0);
        // The pod's status may be behind, so after the first connection a restart is never ruled out.
        let mut may_have_restarted = target.state.get().restarts > 0;
        while !self.feed.deleted.is_cancelled() {
            let (state, before) = (target.state.get(), self.last);
            let outcome = self.read_runs(&state, std::mem::replace(&mut may_have_restarted, true)).await;
            if self.last != before {
                retrier.reset();
            }
            let is_refused = !state.running && outcome.as_ref().is_err_and(|error| error.code == Code::Invalid);
            refusals = if is_refused { refusals + 1 } else { 0 };
            // The log of an evicted or collected container does not come back.
            let outcome = if refusals > MAX_REFUSALS { Ok(()) } else { outcome };
            target.set_read_error(outcome.as_ref().err());
            let pause = match outcome {
                Ok(()) if !state.running => Duration::MAX,
                // Most often the container has just ended, and its status is about to say so.
                Ok(()) => REPLAY_PAUSE,
                Err(error) => retrier.pause_after(&error.context(target.id())),
            };
            self.wait(pause, &state).await;
        }
    }

    /// Reads the rest of the run before the present one, if the kubelet has it, and then the present one.
    async fn read_runs(&mut self, state: &ContainerState, previous_too: bool) -> Result<()> {
        if previous_too {
            self.read_to_end(state, true)
                .await
                .or_else(|error| if error.code == Code::Invalid { Ok(()) } else { Err(error) })?;
        }
        if state.running { self.read(state, false).await } else { self.read_to_end(state, false).await }
    }

    /// A connection that is cut ends as cleanly as a log does, so the end is where two in a row stop.
    async fn read_to_end(&mut self, state: &ContainerState, previous: bool) -> Result<()> {
        loop {
            let before = (self.last, self.unended);
            self.read(state, previous).await?;
            if (self.last, self.unended) == before {
                return Ok(());
            }
        }
    }

    async fn wait(&self, pause: Duration, seen: &Arc<ContainerState>) {
        let _ = timeout(pause, self.feed.deleted.run_until_cancelled(self.feed.target.state.replaced(seen))).await;
    }

    /// Logs are asked for by name, and a StatefulSet gives a new pod the name of the last.
    async fn check_uid(&self) -> Result<()> {
        let pods = self.feed.home.api(&core_resource("Pod"), Some(&self.namespace));
        let named = ListParams::default().fields(&format!("metadata.name={}", self.pod));
        let listed = timeout(OPEN_DEADLINE, pods.list(&named))
            .await
            .map_err(|_| Error::unavailable("the API server is silent"))?;
        match listed.map_err(api_error)?.items.iter().all(|pod| pod.metadata.uid.as_ref() == Some(&self.uid)) {
            true => Ok(()),
            false => Err(Error::new(Code::NotFound, "another pod has taken its name")),
        }
    }

    /// One connection. A message of the kubelet's own, which has no time, ends it with [`Code::Invalid`].
    async fn read(&mut self, state: &ContainerState, previous: bool) -> Result<()> {
        let since = self.last.map(|last| (Timestamp(last.at) - MAX_INVERSION).0.div_euclid(1_000_000_000));
        let parameters = LogParams {
            container: Some(self.container.clone()),
            follow: !previous,
            previous,
            since_time: since.and_then(|second| k8s_openapi::jiff::Timestamp::from_second(second).ok()),
            timestamps: true,
            ..LogParams::default()
        };
        let request = Request::new(format!("/api/v1/namespaces/{}/pods", self.namespace)).logs(&self.pod, &parameters);
        let request = request.map_err(|error| Error::invalid(error.to_string()))?;
        let stream = {
            let _turn = self.feed.opening.acquire().await;
            timeout(OPEN_DEADLINE, self.feed.home.client.request_stream(request)).await
        };
        let mut stream = Box::pin(
            stream
                .map_err(|_| Error::unavailable("the API server did not open the log in time"))?
                .map_err(api_error)?,
        );

        self.check_uid().await?;

        let (context, resumed_at) = (self.feed.context.clone(), self.last.map(|last| Timestamp(last.at)));
        let max_silence = MAX_SILENCE + Duration::from_secs(context.host.random() % MAX_SILENCE.as_secs());
        let (mut replay, has_ended) = (Replay::new(self.last), previous || !state.running);
        loop {
            let holding = replay.overlap.is_holding();
            let patience = if holding { REPLAY_PAUSE } else { max_silence };
            let (size, ended) = match timeout(patience, stream.fill_buf()).await {
                Ok(bytes) => {
                    let bytes = bytes?;
                    replay.lines.extend(bytes);
                    (bytes.len(), bytes.is_empty())
                }
                Err(_) if holding => (0, false),
                Err(_) if has_ended => return Err(Error::unavailable("the log stalled")),
                Err(_) => return Ok(()),
            };
            stream.consume_unpin(size);
            let mut new = Vec::new();
            let mut outcome = replay.take(&mut new);
            if ended {
                // Only a container that has ended leaves a line without its newline for good.
                let is_final = |size| has_ended && std::mem::replace(&mut self.unended, size) == size;
                outcome = outcome.and_then(|()| replay.finish(is_final, &mut new));
            }
            if size == 0 {
                replay.overlap.give_up(|line| new.push(line));
            }
            if replay.overlap.take_missed() && !previous && state.started < resumed_at {
                context.metrics.note_gap(self.feed.target.id());
            }
            if let Some(last) = new.last() {
                self.last = Some(last.mark);
                self.feed.target.set_read_error(None);
                context.metrics.split_lines.inc_by(new.iter().filter(|line| line.continued).count() as u64);
                self.feed.give(new).await;
            }
            if ended || outcome.is_err() {
                return outcome;
            }
        }
    }
}

/// Turns the bytes of one connection into the lines that are new.
struct Replay {
    lines: Lines,
    counter: Counter,
    overlap: Overlap<Anchor>,
    /// The time of a long line whose next piece is due.
    open_line: Option<Timestamp>,
    /// The kubelet cuts at the time that was asked for even within a long line, and the rest then has no time.
    may_begin_midway: bool,
}

impl Replay {
    fn new(delivered: Option<Anchor>) -> Self {
        let (lines, counter, overlap) = (Lines::exact(), Counter::default(), Overlap::new(delivered));
        Self { lines, counter, overlap, open_line: None, may_begin_midway: delivered.is_some() }
    }

    fn take(&mut self, new: &mut Vec<Line>) -> Result<()> {
        while let Some(line) = self.lines.next(false) {
            let (text, continued) = (line.text.into_owned(), line.continued);
            match self.stamp(text, continued) {
                Err(_) if self.may_begin_midway => self.may_begin_midway = continued,
                line => self.pass_on(line?, new),
            }
        }
        Ok(())
    }

    /// Deals with what follows the last newline: a line if `is_final` says so of its size, or the kubelet's message.
    fn finish(&mut self, is_final: impl FnOnce(usize) -> bool, new: &mut Vec<Line>) -> Result<()> {
        let rest = self.lines.next(true).map(|line| line.text.into_owned()).unwrap_or_default();
        let is_final = is_final(rest.len());
        if !rest.is_empty() {
            let line = self.stamp(rest, false)?;
            if is_final {
                self.pass_on(line, new);
            }
        }
        Ok(())
    }

    fn stamp(&mut self, mut text: Vec<u8>, continued: bool) -> Result<Line> {
        let stamped = self.open_line.map(|time| (time, &*text)).or_else(|| split_time(&text));
        let Some((time, size)) = stamped.map(|(time, rest)| (time, rest.len())) else {
            let message: String = String::from_utf8_lossy(&text).chars().take(200).collect();
            return Err(Error::invalid(format!("the kubelet says: {message}")));
        };
        text.drain(..text.len() - size);
        (self.open_line, self.may_begin_midway) = (continued.then_some(time), false);
        Ok(Raw::new(time, text, continued, self.counter.count(time)))
    }

    fn pass_on(&mut self, line: Line, new: &mut Vec<Line>) {
        self.overlap.push(line.mark, line, |line| new.push(line));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines of one connection, and the kubelet's message if it ends with one. `@N ` is a time.
    fn replay(resumed: bool, is_final: bool, body: &str) -> (Vec<String>, Option<String>) {
        let body =
            (1..4).fold(body.to_string(), |body, n| body.replace(&format!("@{n}"), &format!("1970-01-01T00:00:0{n}Z")));
        let (mut replay, mut new) = (Replay::new(resumed.then_some(Anchor { at: 1_000_000_000, nth: 1 })), Vec::new());
        replay.lines.extend(body.as_bytes());
        let outcome = replay.take(&mut new).and_then(|()| replay.finish(|_| is_final, &mut new));
        (
            new.into_iter().map(|line| String::from_utf8(line.text).unwrap()).collect(),
            outcome.err().map(|error| error.message),
        )
    }

    #[test]
    fn only_stamped_lines_are_lines() {
        for (resumed, is_final, body, lines, message) in [
            (
                false,
                false,
                "@1 real \r\nfailed to create fsnotify watcher",
                vec!["real \r"],
                Some("failed to create fsnotify watcher"),
            ),
            (false, true, "unable to retrieve logs\n", vec![], Some("unable to retrieve logs")),
            (true, false, "end of a long line\n@1 old\n@2 new\n@3 half", vec!["new"], None),
            (true, true, "@1 old\n@2 last words", vec!["last words"], None),
        ] {
            let (got, error) = replay(resumed, is_final, body);
            assert_eq!(got, lines, "{body}");
            assert_eq!(error, message.map(|message| format!("the kubelet says: {message}")), "{body}");
        }
    }
}
