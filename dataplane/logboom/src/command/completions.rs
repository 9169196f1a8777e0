//! `logboom completions`.

use anyhow::Result;
use clap::CommandFactory;

use crate::flags::{Completions, Flags};
use crate::output::Output;

pub fn completions(flags: &Completions) -> Result<()> {
    // The generator panics if it cannot write, as to a closed pipe.
    let (mut script, mut out) = (Vec::new(), Output::new());
    clap_complete::generate(flags.shell, &mut Flags::command(), "logboom", &mut script);
    String::from_utf8_lossy(&script).lines().try_for_each(|line| out.text(line))?;
    out.flush()
}
