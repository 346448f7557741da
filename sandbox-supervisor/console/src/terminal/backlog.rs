//! The newest output, for connections that are behind or come back.

use std::collections::VecDeque;

const KEPT_BYTES: usize = 1 << 20;
const PIECE_BYTES: usize = 32 << 10;

/// Output is addressed by its offset from the terminal's first byte.
#[derive(Default)]
pub struct Backlog {
    kept: VecDeque<u8>,
    end: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Bytes(Vec<u8>),
    /// So many bytes are no longer held.
    Gap(u64),
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Gap(bytes) => *bytes,
        }
    }
}

impl Backlog {
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.end += bytes.len() as u64;
        let bytes = &bytes[bytes.len().saturating_sub(KEPT_BYTES)..];
        self.kept.drain(..(self.kept.len() + bytes.len()).saturating_sub(KEPT_BYTES));
        self.kept.extend(bytes);
    }

    /// What comes next for a reader at `offset`, if anything.
    pub fn read(&self, offset: u64) -> Option<Piece> {
        let start = self.end - self.kept.len() as u64;
        if offset < start {
            return Some(Piece::Gap(start - offset));
        }
        let piece = || self.kept.range((offset - start) as usize..).take(PIECE_BYTES).copied();
        (offset < self.end).then(|| Piece::Bytes(piece().collect()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(16))]

        #[test]
        fn a_reader_gets_the_exact_rest_after_an_exact_gap(
            lengths in prop::collection::vec(1..KEPT_BYTES + 9, 1..4),
            from: prop::sample::Index,
        ) {
            let all: Vec<u8> = (0..lengths.iter().sum()).map(|n: usize| (n % 251) as u8).collect();
            let (mut backlog, from) = (Backlog::default(), from.index(all.len() + 1));
            for length in lengths {
                backlog.push(&all[backlog.end() as usize..][..length]);
            }
            let (mut offset, mut got) = (from as u64, Vec::new());
            while let Some(piece) = backlog.read(offset) {
                offset += piece.len();
                if let Piece::Bytes(bytes) = piece {
                    got.extend(bytes);
                }
            }
            prop_assert_eq!(offset, all.len() as u64);
            prop_assert!(got == all[from.max(all.len().saturating_sub(KEPT_BYTES))..]);
        }
    }
}
