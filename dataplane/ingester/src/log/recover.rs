//! Rebuilds the ledger from a data folder, reading one frame at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_host::Disk;
use logboom_model::{Result, TimeRange, Timestamp};

use super::{Found, Kind, LogFile, Place, Record, Replay};
use crate::ledger::Ledger;
use crate::vote::Decision;

/// What decides when a `.keys` file may go.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KeyFile {
    pub last_decided: Timestamp,
    pub arrived: TimeRange,
}

impl KeyFile {
    pub fn of(decisions: &[Decision]) -> Self {
        let mut arrived = TimeRange::EMPTY;
        decisions.iter().for_each(|decision| arrived.include(decision.stamp.arrived));
        Self { last_decided: decisions.iter().map(|decision| decision.at).max().unwrap_or(Timestamp::MIN), arrived }
    }
}

#[derive(Default)]
pub(crate) struct Recovered {
    pub ledger: Ledger,
    /// Each log file, with the decisions that it records.
    pub files: BTreeMap<u64, (Arc<LogFile>, Vec<Decision>)>,
    pub key_files: BTreeMap<u64, KeyFile>,
    pub next_number: u64,
    /// Where data that may have been confirmed cannot be read.
    pub damage: Vec<String>,
    /// The file whose tail a crash tore, and its size without that.
    torn: Option<(u64, u64)>,
}

/// Reads the folder and changes nothing in it.
pub(crate) fn recover(disk: &dyn Disk) -> Result<Recovered> {
    let mut numbered: Vec<_> = disk.list()?.iter().filter_map(|name| Kind::parse(name)).collect();
    numbered.sort_unstable();
    let mut recovered =
        Recovered { next_number: numbered.last().map_or(0, |(number, _)| number + 1), ..Recovered::default() };
    for &(number, kind) in &numbered {
        let name = kind.name(number);
        let may_be_torn = kind == Kind::Log && number + 1 == recovered.next_number;
        let file = LogFile::new(number, disk.open(&name)?);
        let decisions = recovered.replay(&file, &name, may_be_torn).map_err(|error| error.context(&name))?;
        if kind == Kind::Log {
            recovered.files.insert(number, (file, decisions));
        } else {
            recovered.key_files.insert(number, KeyFile::of(&decisions));
        }
    }
    Ok(recovered)
}

impl Recovered {
    fn replay(&mut self, file: &Arc<LogFile>, name: &str, may_be_torn: bool) -> Result<Vec<Decision>> {
        let (mut replay, mut decided) = (Replay::new(&*file.file)?, Vec::new());
        while let Some(found) = replay.next()? {
            match found {
                Found::Record(Record::Vote(vote), at) => {
                    self.ledger
                        .replay(vote, Place { file: file.clone(), offset: at.start, size: (at.end - at.start) as u32 });
                }
                Found::Record(Record::Decided(decisions), _) => {
                    for decision in &decisions {
                        self.ledger.decide(*decision);
                    }
                    decided.extend(decisions);
                }
                Found::Record(Record::Released(safe), _) => {
                    self.ledger.backlog.release(&safe);
                }
                Found::Torn(at) if may_be_torn => self.torn = Some((file.number, at.start)),
                Found::Torn(at) | Found::Damage(at) => {
                    file.mark_damaged();
                    self.damage.push(format!("{name}, bytes {} to {}", at.start, at.end));
                }
            }
        }
        Ok(decided)
    }

    /// Trims a torn tail, and syncs the last file: a killed process may have left it written but not durable.
    pub fn mend(&self) -> Result<()> {
        let Some((last, _)) = self.files.values().last() else { return Ok(()) };
        if let Some((number, size)) = self.torn {
            tracing::info!(file = Kind::Log.name(number), size, "trimming the unconfirmed tail that a crash left");
            last.file.truncate(size)?;
        }
        Ok(last.file.sync()?)
    }
}
