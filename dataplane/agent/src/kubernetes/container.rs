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

pub(super) struct Reader {
    pub feed: Feed,
    pub namespace: String,
    pub pod: String,
    pub uid: String,
    pub container: String,
    /// The last line that was given.
    pub last: Option<Anchor>,
}

impl Reader {
    /// Reads until the pod is deleted and its log has ended.
    pub async fn run(mut self) {
        let (context, target) = (self.feed.context.clone(), self.feed.target.clone());
        let mut retrier = context.client.retrier("read a pod's log");
        // The pod's status may be behind, so after the first connection a restart is never ruled out.
        let mut may_have_restarted = target.state.get().restarts > 0;
        while !self.feed.deleted.is_cancelled() {
            let (state, before) = (target.state.get(), self.last);
            let mut outcome = if std::mem::replace(&mut may_have_restarted, true) {
                self.read_previous(&state).await
            } else {
                Ok(())
            };
            if outcome.is_ok() {
                outcome = self.read(&state, false).await;
            }
            target.set_read_error(outcome.as_ref().err());
            if self.last != before {
                retrier.reset();
            }
            let pause = match outcome {
                Ok(()) if !state.running => Duration::MAX,
                // Most often the container has just ended, and its status is about to say so.
                Ok(()) => REPLAY_PAUSE,
                Err(error) => retrier.pause_after(&error.context(target.id())),
            };
            self.wait(pause, &state).await;
        }
    }

    async fn wait(&self, pause: Duration, seen: &Arc<ContainerState>) {
        let _ = timeout(pause, self.feed.deleted.run_until_cancelled(self.feed.target.state.replaced(seen))).await;
    }

    /// Reads the rest of the run before the present one, if the kubelet still has it.
    async fn read_previous(&mut self, state: &ContainerState) -> Result<()> {
        match self.read(state, true).await {
            Err(error) if error.code == Code::Invalid => Ok(()),
            outcome => outcome,
        }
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
        let mut replay = Replay {
            lines: Lines::exact(),
            counter: Counter::default(),
            overlap: Overlap::new(self.last),
            open_line: None,
        };
        loop {
            let holding = replay.overlap.is_holding();
            let (read, mut new) =
                (timeout(if holding { REPLAY_PAUSE } else { max_silence }, stream.fill_buf()).await, Vec::new());
            let (size, ended) = match read {
                Ok(bytes) => {
                    let bytes = bytes?;
                    replay.lines.extend(bytes);
                    (bytes.len(), bytes.is_empty())
                }
                Err(_) => (0, !holding),
            };
            stream.consume_unpin(size);
            // Only a container that has ended leaves a line without its newline for good.
            let outcome = replay.take(ended && (previous || !state.running), &mut new);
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
}

impl Replay {
    fn take(&mut self, ended: bool, new: &mut Vec<Line>) -> Result<()> {
        while let Some(line) = self.lines.next(ended) {
            let Some((time, text)) = self.open_line.map(|time| (time, &*line.text)).or_else(|| split_time(&line.text))
            else {
                let message: String = String::from_utf8_lossy(&line.text).chars().take(200).collect();
                return Err(Error::invalid(format!("the kubelet says: {message}")));
            };
            self.open_line = line.continued.then_some(time);
            let anchor = self.counter.count(time);
            self.overlap.push(anchor, Raw::new(time, text.into(), line.continued, anchor), |line| new.push(line));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_of_the_kubelets_is_an_error_and_never_a_line() {
        let mut replay =
            Replay { lines: Lines::exact(), counter: Counter::default(), overlap: Overlap::new(None), open_line: None };
        replay.lines.extend(
            b"2025-01-01T00:00:00.000000001Z real \r\nfailed to create fsnotify watcher: too many open files\n",
        );
        let mut new = Vec::new();
        assert!(replay.take(false, &mut new).unwrap_err().message.contains("fsnotify"));
        assert_eq!(new.iter().map(|line| &line.text[..]).collect::<Vec<_>>(), [b"real \r"]);
    }
}
