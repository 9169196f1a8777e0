//! The `logboom-operator` program: flags, logging and signals.

use anyhow::Context;
use clap::Parser;
use logboom_operator::controller::{self, Options};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Runs the LogClusters of a Kubernetes cluster.
#[derive(Parser)]
#[command(version)]
struct Flags {
    #[command(flatten)]
    options: Option<Options>,
    /// Only ask this URL, and exit with 0 if it answers with a success. `helm test` uses it.
    #[arg(long, exclusive = true, value_name = "URL")]
    probe: Option<String>,
    /// What is logged, such as `debug` or `info,kube=debug`.
    #[arg(long, default_value = "info,kube_runtime=warn", value_name = "FILTER")]
    log_level: String,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Flags { options, probe, log_level } = Flags::parse();
    if let Some(url) = probe {
        return controller::probe(&url).await;
    }
    let options = options.context("--member-image and --identity are needed")?;
    let filter = EnvFilter::try_new(&log_level).with_context(|| format!("--log-level {log_level:?}"))?;
    tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false).with_env_filter(filter).init();

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let shutdown = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let mut config = kube::Config::infer().await.context("cannot find a Kubernetes API server")?;
    // A failed request fails its pass, which is planned anew; repeating it would act on what was seen before.
    config.default_retry = false;
    controller::run(config.try_into()?, options, shutdown).await
}
