//! Runs the simulation for many seeds, or replays one.

use std::cell::Cell;
use std::fmt;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;
use logboom_sim::{Outcome, Sabotage, run};
use tracing_subscriber::fmt::format::Writer;

/// Simulates clusters under faults, and checks that no acknowledged line is lost or shown twice.
#[derive(Parser)]
struct Options {
    /// How many seeds to run.
    #[arg(long, default_value_t = 300)]
    seeds: u64,
    /// The first of them.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Run only this seed, and print what every member logs.
    #[arg(long, conflicts_with_all = ["seeds", "from"])]
    replay: Option<u64>,
    /// Put in a bug, to see it caught.
    #[arg(long)]
    sabotage: Option<Sabotage>,
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

thread_local! {
    static SEED: Cell<u64> = const { Cell::new(0) };
}

fn main() -> ExitCode {
    let options = Options::parse();
    if options.replay.is_some() {
        let began = std::sync::OnceLock::new();
        let clock = move |out: &mut Writer<'_>| {
            write!(out, "{:8.3}", began.get_or_init(tokio::time::Instant::now).elapsed().as_secs_f64())
        };
        tracing_subscriber::fmt().with_timer(Clock(clock)).with_target(false).with_ansi(false).init();
    }
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        eprintln!("seed {} panicked; see it with --replay {0}", SEED.get());
        print(panic);
    }));

    let seeds = options.replay.map_or(options.from..options.from.saturating_add(options.seeds), |seed| seed..seed + 1);
    let next = AtomicU64::new(seeds.start);
    let work = || -> Vec<Option<Outcome>> {
        let taken =
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|seed| seeds.contains(seed));
        let run_one = |seed| {
            SEED.set(seed);
            run(seed, options.sabotage)
                .inspect_err(|error| println!("seed {seed} FAILED: {error:#}\n  see it with --replay {seed}"))
                .ok()
        };
        taken.map(run_one).collect()
    };
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap_or_else(|_| vec![None])).collect()
    });

    let sum = |count: fn(&Outcome) -> u64| outcomes.iter().flatten().map(count).sum::<u64>();
    println!(
        "{} faults, {} lines acknowledged, {} whole answers checked, {} streams opened or resumed",
        sum(|outcome| outcome.faults),
        sum(|outcome| outcome.lines),
        sum(|outcome| outcome.whole_answers),
        sum(|outcome| outcome.reconnects)
    );
    let failed = outcomes.iter().filter(|outcome| outcome.is_none()).count();
    println!("seeds: {} passed, {failed} failed", outcomes.len() - failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Stamps log lines with simulated time.
struct Clock<F>(F);

impl<F: Fn(&mut Writer<'_>) -> fmt::Result> tracing_subscriber::fmt::time::FormatTime for Clock<F> {
    fn format_time(&self, out: &mut Writer<'_>) -> fmt::Result {
        (self.0)(out)
    }
}
