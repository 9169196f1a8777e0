//! One member of a cluster, assembled from its parts. The binary puts HTTP in front of a [`Member`], and the
//! simulator runs many of them in one process; neither needs any crate below this one but the model.

mod admin;
mod duty;
mod member;
mod metrics;
pub mod offline;
mod relay;
mod ring;
mod set_aside;

pub use admin::Command;
pub use duty::Duty;
pub use logboom_cluster::proto::Parcel;
pub use logboom_cluster::read_small_file;
pub use logboom_cluster::tls::Certificates;
pub use logboom_cluster::{Grpc, Link, Membership, Transport};
pub use logboom_ingester::{Admission, Admitted, LEVEL_FIELDS, Reason, SERVICE_LABELS};
pub use logboom_query::{
    Answer, Event, Page, Paging, Querier, Scope, Start, Stream, Streams, check_stream_cursor, page_cursor,
    parse_page_cursor,
};
pub use logboom_tenancy::{Intake, Stored};
pub use member::Member;
pub use relay::Front;
pub use ring::Place;
