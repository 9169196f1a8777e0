//! The `logboom` program: a member of a cluster, an agent that feeds one, or a client of one.

mod allocator;
mod command;
mod failure;
mod flags;
mod kubectl;
mod member;
mod output;
mod process;
mod watched_file;

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches};
use logboom_model::topology::Role;
use tokio::runtime::Builder;
use tracing_subscriber::EnvFilter;

use crate::flags::{Command, Flags, Style};

fn main() -> ExitCode {
    // Before the flags are parsed, which would be enough to fill mimalloc's reserves.
    if std::env::args_os().nth(1).is_some_and(|command| command == "agent" || command == "forward") {
        allocator::be_frugal();
    }
    let Flags { log_format, command } = flags();
    let is_member = matches!(command, Command::Serve(_) | Command::Ingester(_) | Command::Store(_));
    if is_member {
        allocator::share_one_heap();
    }
    let is_service = is_member || matches!(command, Command::Agent(_));
    start_logging(log_format, if is_service { "info" } else { "warn" });
    let error = match run(command, if is_member { Builder::new_multi_thread() } else { Builder::new_current_thread() })
    {
        Err(error) if !error.is::<output::Closed>() => error,
        _ => return ExitCode::SUCCESS,
    };
    match log_format {
        Style::Json => tracing::error!(error = format!("{error:#}"), "failed"),
        Style::Text => output::tell(format_args!("logboom: {error:#}")),
    }
    if is_service { ExitCode::FAILURE } else { failure::status(&error) }
}

fn flags() -> Flags {
    let program = if kubectl::is_plugin() { Flags::command().bin_name("kubectl logboom") } else { Flags::command() };
    let matches = program.get_matches_from(kubectl::command_first(std::env::args_os().collect()));
    Flags::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

fn run(command: Command, mut runtime: Builder) -> Result<()> {
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Serve(flags) => member::serve(flags).await,
            Command::Ingester(flags) => member::join(Role::Ingester, flags).await,
            Command::Store(flags) => member::join(Role::Store, flags).await,
            Command::Agent(flags) => command::agent(flags).await,
            Command::Forward(flags) => command::forward(flags).await,
            Command::Push(flags) => command::push(flags).await,
            Command::Query(flags) => command::query(flags).await,
            Command::Tail(flags) => command::tail(flags).await,
            Command::Labels(flags) => command::labels(flags).await,
            Command::Status(flags) => command::status(flags).await,
            Command::Admin(flags) => command::admin(flags).await,
            Command::Inspect(flags) => command::inspect(&flags),
            Command::Completions(flags) => command::completions(&flags),
        }
    });
    // A thread that waits for standard input or for a stuck disk must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

fn start_logging(format: Style, default_level: &str) {
    let filter = EnvFilter::try_from_env("LOGBOOM_LOG").unwrap_or_else(|_| EnvFilter::new(default_level));
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    let coloured = std::io::stderr().is_terminal() && output::colour_is_welcome();
    match format {
        Style::Text => logs.with_target(false).with_ansi(coloured).init(),
        Style::Json => logs.json().flatten_event(true).with_current_span(false).init(),
    }
}
