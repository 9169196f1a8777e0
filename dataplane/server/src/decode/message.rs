//! Reads the fields of a protobuf message in place, one after another.

use logboom_model::Error;
use logboom_model::codec::{DecodeError, Reader, ensure};

pub const VARINT: u64 = 0;
pub const FIXED64: u64 = 1;
pub const PREFIXED: u64 = 2;
pub const FIXED32: u64 = 5;

pub fn malformed(error: DecodeError) -> Error {
    Error::invalid(error.to_string())
}

#[derive(Clone, Copy)]
pub struct Field {
    pub number: u64,
    wire_type: u64,
}

pub struct Message<'a>(Reader<'a>);

impl<'a> Message<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(Reader::new(bytes))
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.0.rest()
    }

    #[inline]
    pub fn field(&mut self) -> Result<Option<Field>, DecodeError> {
        if self.0.rest().is_empty() {
            return Ok(None);
        }
        let key = self.0.varint()?;
        ensure(key >> 3 != 0, "a field has the number 0")?;
        Ok(Some(Field { number: key >> 3, wire_type: key & 7 }))
    }

    /// Skips to the next field `number`, which holds bytes, text or a message.
    #[inline]
    pub fn next_of(&mut self, number: u64) -> Result<Option<&'a [u8]>, DecodeError> {
        while let Some(field) = self.field()? {
            if field.number == number {
                return self.bytes(field).map(Some);
            }
            self.skip(field)?;
        }
        Ok(None)
    }

    #[inline]
    pub fn bytes(&mut self, field: Field) -> Result<&'a [u8], DecodeError> {
        ensure(field.wire_type == PREFIXED, "a field that should hold text or a message does not")?;
        self.0.prefixed()
    }

    #[inline]
    pub fn integer(&mut self, field: Field) -> Result<i64, DecodeError> {
        ensure(field.wire_type == VARINT, "a field that should hold an integer does not")?;
        Ok(self.0.varint()? as i64)
    }

    pub fn fixed32(&mut self, field: Field) -> Result<u32, DecodeError> {
        ensure(field.wire_type == FIXED32, "a field that should hold four bytes does not")?;
        self.0.fixed32()
    }

    pub fn fixed64(&mut self, field: Field) -> Result<u64, DecodeError> {
        ensure(field.wire_type == FIXED64, "a field that should hold eight bytes does not")?;
        self.0.fixed64()
    }

    pub fn skip(&mut self, field: Field) -> Result<(), DecodeError> {
        match field.wire_type {
            VARINT => self.0.varint().map(drop),
            FIXED64 => self.0.take(8).map(drop),
            PREFIXED => self.0.prefixed().map(drop),
            FIXED32 => self.0.take(4).map(drop),
            _ => Err(DecodeError::Malformed("a field has an unknown wire type")),
        }
    }
}
