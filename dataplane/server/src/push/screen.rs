//! What stands between a decoder and admission: the caller's namespaces, the count of streams, and label names.
//!
//! No setting has a say in these, so a retry is screened exactly as its first try was.

use logboom_member::{Admission, Admitted, Reason};
use logboom_model::{Code, Error, Labels, LabelsError, MetadataBuf, Result, Timestamp, is_label_name};

use crate::access::Permit;

/// A stream takes far more memory than its few bytes in a body, so the size of a body does not bound it.
const MAX_STREAMS: usize = 1 << 18;

/// Takes the entries of one push.
pub struct Screen<'a> {
    permit: &'a Permit,
    admission: Admission,
    /// The labels of the last entry.
    stream: Option<Labels>,
    /// One of their names is not valid.
    is_misnamed: bool,
    streams: usize,
    entries: u64,
    /// Why the caller may not write one of the streams.
    trespass: Option<Error>,
    misnamed: Option<Misnamed>,
}

/// The entries of all streams that have a label name which is not valid.
struct Misnamed {
    first: LabelsError,
    lines: u64,
    bytes: u64,
}

/// What is left of a push.
pub struct Screened {
    pub admitted: Admitted,
    /// What to tell the client of the entries that never reached admission.
    pub refused: Option<String>,
}

impl<'a> Screen<'a> {
    pub fn new(permit: &'a Permit, admission: Admission) -> Self {
        Self {
            permit,
            admission,
            stream: None,
            is_misnamed: false,
            streams: 0,
            entries: 0,
            trespass: None,
            misnamed: None,
        }
    }

    #[inline]
    pub fn push(&mut self, labels: &Labels, timestamp: Timestamp, line: &[u8], metadata: &MetadataBuf) {
        if !self.stream.as_ref().is_some_and(|stream| stream.same_as(labels)) {
            self.enter(labels);
        }
        self.entries += 1;
        match &mut self.misnamed {
            Some(misnamed) if self.is_misnamed => {
                misnamed.lines += 1;
                misnamed.bytes += line.len() as u64;
            }
            _ if self.streams > MAX_STREAMS || self.trespass.is_some() => {}
            _ => self.admission.push(labels, timestamp, line, metadata),
        }
    }

    fn enter(&mut self, labels: &Labels) {
        (self.streams, self.stream) = (self.streams + 1, Some(labels.clone()));
        self.trespass = self.trespass.take().or_else(|| self.permit.check_stream(labels).err());
        let bad_name = labels.iter().map(|(name, _)| name).find(|name| !is_label_name(name));
        self.is_misnamed = bad_name.is_some();
        if let Some(name) = bad_name.filter(|_| self.misnamed.is_none()) {
            self.misnamed = Some(Misnamed { first: LabelsError::BadName(format!("{name:.64}")), lines: 0, bytes: 0 });
        }
    }

    /// Fails if none of the push may be stored. Otherwise it encodes the rest, which keeps a core busy.
    pub fn finish(self) -> Result<Screened> {
        let Self { permit, admission, streams, entries, trespass, misnamed, .. } = self;
        trespass.map_or(Ok(()), Err)?;
        if streams > MAX_STREAMS {
            let problem =
                format!("the push has {streams} streams, and one may have {MAX_STREAMS}; send smaller batches");
            return Err(Error::new(Code::TooLarge, problem));
        }
        let mut admitted = admission.finish();
        // A confined writer has elections of its own, so that it cannot put another's replicas on standby.
        for namespace in permit.namespaces.listed().into_iter().flatten() {
            admitted.senders.iter_mut().for_each(|sender| sender.cluster.insert_str(0, &format!("{namespace}/")));
        }
        let Some(Misnamed { first, lines, bytes }) = misnamed else { return Ok(Screened { admitted, refused: None }) };
        admitted.discards.add(Reason::Malformed, lines, bytes);
        admitted.bytes += bytes;
        Ok(Screened { admitted, refused: Some(format!("refused {lines} of {entries} entries: {first}")) })
    }
}
