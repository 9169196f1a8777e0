//! The first tier: takes pushes, makes them safe on a majority, and keeps them until the stores have them.
//!
//! A client that gets no answer sends its push again, to any member, while the first try may be anywhere from
//! nowhere to acknowledged. So the ingesters agree on *one* batch for each key, by single-decree Paxos:
//!
//! 1. **Prepare.** The writer asks every ingester what it has for the key. This takes no sync.
//! 2. **Accept.** It sends the batch that they had, or else its own, to its followers. Each logs and syncs it.
//! 3. **Decide.** A majority of syncs is the acknowledgement; the followers are told afterwards.
//!
//! Only a decided batch is shown to a query or offered to a store. An ingester that is left in doubt, because a
//! writer died, runs the same steps itself.

mod acceptor;
mod admission;
mod discovery;
mod handover;
mod ingester;
mod ledger;
mod live;
mod log;
pub mod offline;
mod proposer;
mod route;
mod service;
mod standing;
mod vote;

pub use admission::{Admission, Admitted, Discards, Reason, Sender, without};
pub use discovery::{LEVEL_FIELDS, SERVICE_LABELS};
pub use ingester::Ingester;
pub use route::{Push, Written, route};
pub use service::add_services;
pub use standing::flush;
