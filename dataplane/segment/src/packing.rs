//! Compressed, checksummed stretches of a file.

use std::io;
use std::ops::Range;

use logboom_host::File;
use logboom_model::Result;
use logboom_model::codec::{DecodeError, Put, Reader, Wire, ensure};

/// Higher levels cost several times the CPU and save under a tenth.
const ZSTD_LEVEL: i32 = 1;

/// Above anything that the limits on a push let a writer produce; a larger stated size gets no allocation.
const MAX_UNPACKED_BYTES: u32 = 1 << 30;

/// Describes one compressed stretch. Its place follows from the sizes of those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Packed {
    pub size: u32,
    pub unpacked_size: u32,
    checksum: u32,
}

impl Wire for Packed {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_varint(self.size.into());
        out.put_varint(self.unpacked_size.into());
        out.put_fixed32(self.checksum);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let packed = Self { size: input.varint32()?, unpacked_size: input.varint32()?, checksum: input.fixed32()? };
        ensure(packed.unpacked_size <= MAX_UNPACKED_BYTES, "a column is too large").map(|()| packed)
    }
}

/// Compresses stretches, reusing its memory.
pub(crate) struct Packer {
    zstd: zstd::bulk::Compressor<'static>,
    packed: Vec<u8>,
}

impl Packer {
    pub fn new() -> io::Result<Self> {
        Ok(Self { zstd: zstd::bulk::Compressor::new(ZSTD_LEVEL)?, packed: Vec::new() })
    }

    /// Appends `bytes` to `out`, compressed. Nothing takes no room.
    pub fn pack(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> io::Result<Packed> {
        self.packed.clear();
        if !bytes.is_empty() {
            self.packed.reserve(zstd::zstd_safe::compress_bound(bytes.len()));
            self.zstd.compress_to_buffer(bytes, &mut self.packed)?;
        }
        out.extend_from_slice(&self.packed);
        let checksum = crc32fast::hash(&self.packed);
        Ok(Packed { size: self.packed.len() as u32, unpacked_size: bytes.len() as u32, checksum })
    }
}

/// Reads, checks and decompresses stretches, reusing its memory.
#[derive(Default)]
pub(crate) struct Unpacker {
    zstd: zstd::bulk::Decompressor<'static>,
    packed: Vec<u8>,
}

impl Unpacker {
    /// Reads the stretch at `offset` and checks it, ready for [`Self::unpack`].
    pub fn fetch(&mut self, file: &dyn File, offset: u64, packed: Packed) -> Result<()> {
        self.packed.resize(packed.size as usize, 0);
        file.read_at(offset, &mut self.packed)?;
        Ok(ensure(crc32fast::hash(&self.packed) == packed.checksum, "a checksum does not match")?)
    }

    /// Replaces `out` by what was last fetched.
    pub fn unpack(&mut self, packed: Packed, out: &mut Vec<u8>) -> Result<(), DecodeError> {
        out.clear();
        if packed.size > 0 {
            out.reserve(packed.unpacked_size as usize);
            ensure(self.zstd.decompress_to_buffer(&self.packed, out).is_ok(), "a column does not decompress")?;
        }
        ensure(out.len() == packed.unpacked_size as usize, "a column has the wrong size")
    }

    /// Fetches and unpacks.
    pub fn read(&mut self, file: &dyn File, offset: u64, packed: Packed, out: &mut Vec<u8>) -> Result<()> {
        self.fetch(file, offset, packed)?;
        Ok(self.unpack(packed, out)?)
    }
}

/// Passes a range of a file through `each`, a megabyte at a time, and fails if it does not have `checksum`.
pub(crate) fn read_checked(
    file: &dyn File,
    range: Range<u64>,
    checksum: u32,
    mut each: impl FnMut(&[u8]),
) -> Result<()> {
    const STEP: u64 = 1 << 20;
    let (mut hasher, mut buffer) = (crc32fast::Hasher::new(), Vec::new());
    for offset in range.clone().step_by(STEP as usize) {
        buffer.resize(STEP.min(range.end - offset) as usize, 0);
        file.read_at(offset, &mut buffer)?;
        hasher.update(&buffer);
        each(&buffer);
    }
    Ok(ensure(hasher.finalize() == checksum, "a checksum does not match")?)
}
