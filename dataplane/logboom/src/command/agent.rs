//! `logboom agent` and `logboom forward`: the wiring around the agent's library.

use std::io::{self, PipeReader, Read};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use logboom_agent::{Backpressure, Client, Forward, Forwarded, Options};
use logboom_host::Host;
use logboom_model::agent::Agent;
use logboom_model::settings::Retry;
use logboom_model::{Labels, yaml};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::flags::collect;
use crate::output::tell;
use crate::process::{Signals, listen, raise_open_file_limit};
use crate::watched_file::WatchedFile;

/// After a signal, an input that is quiet for this long counts as ended. Ctrl-C reaches the writer too, and its last
/// words are often the ones that matter.
const LAST_WORDS: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// How long `forward` goes on delivering after a signal.
const FORWARD_SHUTDOWN: Duration = Duration::from_secs(20);

pub async fn agent(flags: collect::Agent) -> Result<()> {
    let mut signals = Signals::catch()?;
    raise_open_file_limit();
    let (settings, _) = WatchedFile::open(&flags.config, yaml::parse::<Agent>).await?;
    let listener = match &settings.listen {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let address = listener.as_ref().map(|listener| listener.local_addr()).transpose()?;
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(name = flags.name, listen = address.map(tracing::field::display), version, "starting");
    let labels = Labels::for_stream(flags.labels)?;
    let stop = async {
        signals.told().await;
        tracing::info!("shutting down");
    };
    Ok(logboom_agent::run(Options { host: Host::real(), name: flags.name, labels, settings, listener }, stop).await?)
}

pub async fn forward(flags: collect::Forward) -> Result<()> {
    let host = Host::real();
    let settings = flags.delivery.apply(flags.access.settings(flags.urls, flags.tenant), Retry::default());
    let client = Client::new(host.clone(), &settings)?;
    let labels = Some(Labels::for_stream(flags.labels)?).filter(|labels| !labels.is_empty());
    let settings = Forward {
        labels: labels.unwrap_or_else(|| Labels::from_iter([("job", "stdin")])),
        prefix: flags.prefix.unwrap_or_default().into(),
        backpressure: match flags.backpressure {
            collect::Backpressure::Block => Backpressure::Block,
            collect::Backpressure::Buffer => Backpressure::Buffer,
        },
        buffer_size: flags.buffer_size,
    };
    let (mut signals, (stopped, running)) = (Signals::catch()?, io::pipe()?);
    let mut forwarding = pin!(logboom_agent::forward(&host, &client, settings, StandardInput { stopped }));
    let outcome = match signals.unless_told(&mut forwarding).await {
        Some(outcome) => outcome,
        None => {
            drop(running);
            let rest = signals.unless_told(tokio::time::timeout(FORWARD_SHUTDOWN, forwarding)).await;
            rest.and_then(Result::ok).context("stopped before all lines were delivered")?
        }
    };
    let Forwarded { sent, dropped, refused } = outcome?;
    if dropped > 0 {
        tell(format_args!("sent {sent} lines, and dropped {dropped} from a full buffer"));
    }
    ensure!(refused == 0, "some lines were refused; all others are stored");
    Ok(())
}

/// Standard input, which also ends when it is quiet after the other end of `stopped` has been closed.
struct StandardInput {
    stopped: PipeReader,
}

impl Read for StandardInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let input = io::stdin();
        let mut both = [PollFd::new(&input, PollFlags::IN), PollFd::new(&self.stopped, PollFlags::IN)];
        poll(&mut both, None)?;
        if both[0].revents().is_empty() && poll(&mut both[..1], Some(&LAST_WORDS))? == 0 {
            return Ok(0);
        }
        // Unbuffered, since `poll` cannot see what a buffer holds.
        Ok(rustix::io::read(&input, buffer)?)
    }
}
