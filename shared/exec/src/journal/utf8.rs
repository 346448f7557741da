//! Moves the cuts in a byte stream to character boundaries.

use bytes::Bytes;

/// Holds back the start of a character until its end comes.
#[derive(Default)]
pub(super) struct Aligner {
    held: Vec<u8>,
}

impl Aligner {
    pub fn align(&mut self, raw: &Bytes) -> Bytes {
        let mut bytes = match self.held.as_slice() {
            [] => raw.clone(),
            held => [held, raw].concat().into(),
        };
        let unfinished = |start: &usize| {
            let error = std::str::from_utf8(&bytes[*start..]).err();
            error.is_some_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
        };
        let cut = (bytes.len().saturating_sub(3)..bytes.len()).find(unfinished);
        self.held = cut.map_or_else(Vec::new, |cut| bytes.split_off(cut).into());
        bytes
    }

    /// What is still held when the stream ends.
    pub fn rest(&mut self) -> Bytes {
        std::mem::take(&mut self.held).into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn aligned(bytes: &[u8], size: usize) -> Vec<Bytes> {
        let mut aligner = Aligner::default();
        let chunks = bytes.chunks(size).map(|chunk| aligner.align(&Bytes::copy_from_slice(chunk)));
        let mut chunks: Vec<_> = chunks.collect();
        chunks.push(aligner.rest());
        chunks
    }

    proptest! {
        #[test]
        fn text_is_never_split(text: String, size in 1..6usize) {
            for chunk in aligned(text.as_bytes(), size) {
                prop_assert!(std::str::from_utf8(&chunk).is_ok());
            }
        }

        #[test]
        fn no_byte_is_lost(bytes: Vec<u8>, size in 1..6usize) {
            prop_assert_eq!(aligned(&bytes, size).concat(), bytes);
        }
    }
}
