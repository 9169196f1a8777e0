//! OpenTelemetry's `ExportLogsServiceRequest`, mapped to entries as Loki maps it.
//!
//! It is read in place. Generated types would take a hundred times the size of a hostile body, and refuse a line that
//! is not UTF-8. JSON is first rewritten as protobuf, so that both are mapped by the same code.
//!
//! ```text
//! Request { 1: repeated { 1: Resource, 2: repeated { 1: Scope, 2: repeated Record } } }
//! Resource { 1: repeated attribute }       Scope { 1: name, 2: version, 3: repeated attribute, 4: dropped }
//! ```

mod json;
mod value;

use std::fmt::Write as _;

use logboom_model::access::NAMESPACE_LABEL;
use logboom_model::codec::DecodeError;
use logboom_model::{Labels, MetadataBuf, Result, Timestamp};

pub use self::json::otlp_json_to_protobuf;
use self::value::{Attributes, Value};
use super::message::{Message, malformed};
use super::{Sink, Unpacked};

/// The attributes of a resource that become labels. The others become metadata.
const LABELS: [&str; 19] = [
    NAMESPACE_LABEL,
    "service.name",
    "service.namespace",
    "service.instance.id",
    "deployment.environment",
    "deployment.environment.name",
    "cloud.region",
    "cloud.availability_zone",
    "container.name",
    "k8s.cluster.name",
    "k8s.namespace.name",
    "k8s.pod.name",
    "k8s.container.name",
    "k8s.replicaset.name",
    "k8s.deployment.name",
    "k8s.statefulset.name",
    "k8s.daemonset.name",
    "k8s.cronjob.name",
    "k8s.job.name",
];

/// Decodes a request, unless its lines and their metadata take more than `room` bytes. They can take far more than
/// the body, because each record gets the attributes of its resource. A record without a time gets `now`.
pub fn otlp(body: &[u8], now: Timestamp, room: usize, sink: &mut impl Sink) -> Result<Unpacked<()>> {
    let (mut decoder, mut request) = (Decoder { now, room, used: 0, line: Vec::new(), sink }, Message::new(body));
    for index in 0.. {
        let place = |error| malformed(error).context(format!("OTLP body, resourceLogs[{index}]"));
        let Some(bytes) = request.next_of(1).map_err(place)? else { break };
        decoder.resource(bytes).map_err(place)?;
        if decoder.used > room {
            return Ok(Unpacked::Needs(decoder.used));
        }
    }
    Ok(Unpacked::Whole(()))
}

struct Decoder<'s, S> {
    now: Timestamp,
    room: usize,
    used: usize,
    line: Vec<u8>,
    sink: &'s mut S,
}

impl<S: Sink> Decoder<'_, S> {
    fn resource(&mut self, bytes: &[u8]) -> Result<(), DecodeError> {
        let (mut labels, mut metadata) = ([const { None }; LABELS.len()], Attributes::default());
        let mut resource = Message::new(Message::new(bytes).next_of(1)?.unwrap_or_default());
        while let Some(attribute) = resource.next_of(1)? {
            let (key, value) = value::pair(attribute)?;
            match LABELS.iter().position(|label| label.as_bytes() == key) {
                Some(at) => labels[at] = Some(value.text()?).filter(|text| !text.is_empty()),
                None => metadata.add(attribute)?,
            }
        }
        let labels = LABELS.iter().zip(labels).filter_map(|(name, value)| Some((name.replace('.', "_"), value?)));
        let labels: Labels = labels.collect();
        // Tokens are confined to namespaces by this label, which Loki would not add.
        let namespace = labels.get("k8s_namespace_name").map(|name| (NAMESPACE_LABEL, name));
        let (labels, mut scopes) = (labels.iter().chain(namespace).collect(), Message::new(bytes));
        while self.used <= self.room
            && let Some(scope) = scopes.next_of(2)?
        {
            self.scope(scope, &labels, &metadata.0)?;
        }
        Ok(())
    }

    fn scope(&mut self, bytes: &[u8], labels: &Labels, of_resource: &MetadataBuf) -> Result<(), DecodeError> {
        let mut shared = Attributes(of_resource.clone());
        let mut scope = Message::new(Message::new(bytes).next_of(1)?.unwrap_or_default());
        while let Some(field) = scope.field()? {
            match field.number {
                1 => shared.set_text("scope_name", scope.bytes(field)?),
                2 => shared.set_text("scope_version", scope.bytes(field)?),
                3 => shared.add(scope.bytes(field)?)?,
                4 => shared.set_number("scope_dropped_attributes_count", scope.integer(field)?),
                _ => scope.skip(field)?,
            }
        }
        // Charged even without records, so that many empty scopes cannot have a large resource copied for each.
        self.used += shared.0.as_metadata().0.len();
        let mut records = Message::new(bytes);
        while self.used <= self.room
            && let Some(record) = records.next_of(2)?
        {
            self.record(record, labels, Attributes(shared.0.clone()))?;
        }
        Ok(())
    }

    fn record(&mut self, bytes: &[u8], labels: &Labels, mut metadata: Attributes) -> Result<(), DecodeError> {
        let (mut record, mut time, mut observed, mut body) = (Message::new(bytes), 0, 0, Value::Unset);
        while let Some(field) = record.field()? {
            match field.number {
                1 => time = record.fixed64(field)?,
                2 => metadata.set_number("severity_number", record.integer(field)?),
                3 => metadata.set_text("severity_text", record.bytes(field)?),
                5 => body = Value::read(record.bytes(field)?)?,
                6 => metadata.add(record.bytes(field)?)?,
                7 => metadata.set_number("dropped_attributes_count", record.integer(field)?),
                8 => metadata.set_number("flags", record.fixed32(field)?.into()),
                9 => metadata.set_text("trace_id", identifier(record.bytes(field)?).as_bytes()),
                10 => metadata.set_text("span_id", identifier(record.bytes(field)?).as_bytes()),
                11 => observed = record.fixed64(field)?,
                12 => metadata.set_text("event_name", record.bytes(field)?),
                _ => record.skip(field)?,
            }
        }
        // A time beyond the range saturates, so that admission refuses that entry and not the whole push.
        let [time, observed] = [time, observed].map(|nanos| i64::try_from(nanos).unwrap_or(i64::MAX));
        if time != 0 {
            metadata.set_number("observed_timestamp", observed);
        }
        let timestamp = [time, observed].into_iter().find(|nanos| *nanos != 0).map_or(self.now, Timestamp);
        self.line.clear();
        body.write_text(&mut self.line)?;
        self.used += self.line.len() + metadata.0.as_metadata().0.len();
        (self.sink)(labels, timestamp, &self.line, &metadata.0);
        Ok(())
    }
}

/// In hexadecimal; or empty if it is all zeros, which stands for none.
fn identifier(bytes: &[u8]) -> String {
    let mut text = String::new();
    if bytes.iter().any(|byte| *byte != 0) {
        bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
    }
    text
}

#[cfg(test)]
mod tests;
