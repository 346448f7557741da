//! What the wire parsers have in common.

/// Why some bytes can't be what they should be. It never quotes them, so it is safe to log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

/// A message and its length in bytes, or `None` while only a part of it has come.
pub type Parsed<T> = Result<Option<(T, usize)>, Malformed>;

/// Takes fields off the front of a binary message. `None` means that it is too short.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    /// A field that follows its length, which is `width` bytes in network order.
    pub fn prefixed(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.take(width)?.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte));
        self.take(length)
    }
}

/// Runs a parser that is written against a [`Cursor`].
pub fn binary<'a, T>(
    bytes: &'a [u8],
    parser: impl FnOnce(&mut Cursor<'a>) -> Option<Result<T, Malformed>>,
) -> Parsed<T> {
    let mut cursor = Cursor(bytes);
    let message = parser(&mut cursor).transpose()?;
    Ok(message.map(|message| (message, bytes.len() - cursor.0.len())))
}

/// A number in plain digits. The standard library would also take a sign.
pub fn decimal<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    let digits = str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_digit));
    digits?.parse().ok()
}

#[cfg(test)]
pub mod properties {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::Parsed;

    /// Asserts that `parser` waits for all of `message` and takes nothing that follows it.
    pub fn parse_exactly<T>(message: &[u8], parser: impl Fn(&[u8]) -> Parsed<T>) -> T {
        for cut in 0..message.len() {
            assert!(matches!(parser(&message[..cut]), Ok(None)), "cut at {cut}");
        }
        let (parsed, length) = parser(&[message, b"\r\n\x05more"].concat()).unwrap().unwrap();
        assert_eq!(length, message.len());
        parsed
    }

    /// `message` with a few bytes changed, which gets further into a parser than noise does.
    pub fn damaged(message: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
        let byte = prop_oneof![any::<u8>(), prop::sample::select(b"\r\n\0 :;,".to_vec())];
        prop::collection::vec((any::<Index>(), byte), 1..4).prop_map(move |changes| {
            let mut message = message.clone();
            for (place, byte) in changes {
                *place.get_mut(&mut message) = byte;
            }
            message
        })
    }
}
