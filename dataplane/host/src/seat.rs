//! Keeps the threads that compute on different processors, and lets other threads in between.
//!
//! The kernel often wakes a thread beside a busy one while a processor idles, above all in a virtual machine, and takes
//! longer to part them than a small query lasts. Then the newcomer waits out the other's time slice.

use std::cell::Cell;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The processors on which the jobs under way began.
static TAKEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());

thread_local! {
    /// How often this thread gives way, and when it last did.
    static PACE: Cell<Option<(Duration, Instant)>> = const { Cell::new(None) };
}

/// The processor of the calling thread's job, until it is dropped.
pub(crate) struct Seat(Option<usize>);

impl Seat {
    /// Moves the thread off a processor that another job has, if there is one that none has.
    pub fn take() -> Self {
        let mut taken = TAKEN.lock();
        let Some(here) = processor::current() else { return Self(None) };
        let seat = if taken.contains(&here) { processor::first_besides(here, &taken).unwrap_or(here) } else { here };
        taken.push(seat);
        drop(taken);
        if seat != here {
            processor::move_to(seat);
        }
        Self(Some(seat))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        PACE.set(None);
        let mut taken = TAKEN.lock();
        if let Some(at) = taken.iter().position(|it| Some(*it) == self.0) {
            taken.swap_remove(at);
        }
    }
}

/// Has [`give_way`] take effect this often, until the thread leaves its seat.
pub(crate) fn give_way_every(interval: Duration) {
    PACE.set(Some((interval, Instant::now())));
}

/// Lets a thread that waits for this processor run, if one of a long job's turns has had it for a while. Call it
/// every hundred microseconds or so.
#[inline]
pub fn give_way() {
    if let Some((interval, _)) = PACE.get().filter(|(interval, last)| last.elapsed() >= *interval) {
        std::thread::yield_now();
        give_way_every(interval);
    }
}

#[cfg(target_os = "linux")]
mod processor {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

    pub fn current() -> Option<usize> {
        Some(sched_getcpu())
    }

    /// The next after `here` that this thread may use, and that is not among `taken`.
    pub fn first_besides(here: usize, taken: &[usize]) -> Option<usize> {
        let allowed = sched_getaffinity(None).ok()?;
        let others = (1..CpuSet::MAX_CPU).map(|step| (here + step) % CpuSet::MAX_CPU);
        others.filter(|it| allowed.is_set(*it)).find(|it| !taken.contains(it))
    }

    /// The kernel stays free to move it on. A refusal only leaves it where it is.
    pub fn move_to(processor: usize) {
        let (Ok(allowed), mut only) = (sched_getaffinity(None), CpuSet::new()) else { return };
        only.set(processor);
        let _ = sched_setaffinity(None, &only).and_then(|()| sched_setaffinity(None, &allowed));
    }

    #[test]
    fn a_thread_is_moved_to_an_untaken_processor_and_not_tied_to_it() {
        let allowed = sched_getaffinity(None).unwrap();
        let all: Vec<_> = (0..CpuSet::MAX_CPU).filter(|it| allowed.is_set(*it)).collect();
        assert_eq!(first_besides(all[0], &all[..1]), all.get(1).copied());
        assert_eq!(first_besides(all[0], &all), None);
        move_to(all[all.len() - 1]);
        assert!(sched_getaffinity(None).unwrap() == allowed);
    }
}

#[cfg(not(target_os = "linux"))]
mod processor {
    pub fn current() -> Option<usize> {
        None
    }

    pub fn first_besides(_: usize, _: &[usize]) -> Option<usize> {
        None
    }

    pub fn move_to(_: usize) {}
}
