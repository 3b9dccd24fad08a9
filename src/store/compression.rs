//! Compressing each payload and each head alone, with zstd and a fixed dictionary.
//!
//! Most of a small event is field names, which zstd cannot learn from one event. A dictionary's `.txt`
//! part supplies them, and was written from providers' documents. Its `.tables` part has code lengths,
//! which halve the time that compressing takes. `ZDICT_finalizeDictionary` made those from invented
//! events. So a dictionary holds nobody's data. Stored events depend on its bytes, which must never change.

use std::sync::LazyLock;

use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};
use zstd::dict::{DecoderDictionary, EncoderDictionary};
use zstd::zstd_safe::get_frame_content_size;

/// Level 3 makes an event about 6% smaller, and takes longer on the path of every request.
const LEVEL: i32 = 1;

const PAYLOAD_DICTIONARY: [&[u8]; 2] =
    [include_bytes!("compression/payloads.tables"), include_bytes!("compression/payloads.txt")];
const HEAD_DICTIONARY: [&[u8]; 2] =
    [include_bytes!("compression/heads.tables"), include_bytes!("compression/heads.txt")];

pub static PAYLOADS: LazyLock<Codec> = LazyLock::new(|| Codec::new(&PAYLOAD_DICTIONARY.concat()));
pub static HEADS: LazyLock<Codec> = LazyLock::new(|| Codec::new(&HEAD_DICTIONARY.concat()));

/// Contexts are slow to make, so the idle ones are kept.
pub struct Codec {
    for_compressing: EncoderDictionary<'static>,
    for_decompressing: DecoderDictionary<'static>,
    compressors: Mutex<Vec<Compressor<'static>>>,
    decompressors: Mutex<Vec<Decompressor<'static>>>,
}

impl Codec {
    fn new(dictionary: &[u8]) -> Self {
        Self {
            for_compressing: EncoderDictionary::copy(dictionary, LEVEL),
            for_decompressing: DecoderDictionary::copy(dictionary),
            compressors: Mutex::default(),
            decompressors: Mutex::default(),
        }
    }

    pub fn compress(&'static self, bytes: &[u8]) -> Vec<u8> {
        let compress = || {
            let idle = self.compressors.lock().pop();
            let mut compressor = idle.map_or_else(|| self.new_compressor(), std::io::Result::Ok)?;
            let frame = compressor.compress(bytes);
            self.compressors.lock().push(compressor);
            frame
        };
        compress().expect("zstd compresses any bytes, unless memory has run out")
    }

    /// `None` if the frame is damaged.
    pub fn decompress(&'static self, frame: &[u8]) -> Option<Vec<u8>> {
        let (size, mut bytes) = (get_frame_content_size(frame).ok()??, Vec::new());
        bytes.try_reserve_exact(size.try_into().ok()?).ok()?;
        let idle = self.decompressors.lock().pop();
        let mut decompressor =
            idle.or_else(|| Decompressor::with_prepared_dictionary(&self.for_decompressing).ok())?;
        decompressor.decompress_to_buffer(frame, &mut bytes).ok()?;
        self.decompressors.lock().push(decompressor);
        Some(bytes)
    }

    fn new_compressor(&'static self) -> std::io::Result<Compressor<'static>> {
        let mut compressor = Compressor::with_prepared_dictionary(&self.for_compressing)?;
        compressor.include_dictid(false)?;
        // Without a checksum, one flipped bit could decompress to another amount or verdict.
        compressor.include_checksum(true).map(|()| compressor)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::sha256;
    use crate::testing::seeded;

    #[test]
    fn the_dictionaries_are_those_that_stored_events_were_compressed_with() {
        let digests =
            [PAYLOAD_DICTIONARY, HEAD_DICTIONARY].map(|it| hex::encode(&sha256(&it)[..8]));
        assert_eq!(digests, ["d36c2618e96f7a52", "588d20cf6e6c2111"]);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_bytes_come_back_and_damage_never_changes_them(bytes: Vec<u8>, place: prop::sample::Index, bit in 0..8_u8) {
            let bytes = [br#"{"object": "payment_intent", "amount": 100, "#, &bytes[..]].concat();
            let mut frame = PAYLOADS.compress(&bytes);
            prop_assert_eq!(PAYLOADS.decompress(&frame), Some(bytes.clone()));
            *place.get_mut(&mut frame) ^= 1_u8 << bit;
            prop_assert!(PAYLOADS.decompress(&frame).is_none_or(|it| it == bytes));
        }
    }
}
