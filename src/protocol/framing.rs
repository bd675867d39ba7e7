//! The two ways in which a snapshot is framed on the wire, and how to find its end.

pub const MARK_LEN: usize = 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Framing {
    /// `$<length>`, with the bytes that are still to come.
    Length(u64),
    /// `$EOF:<mark>`; the same mark follows the payload.
    Mark([u8; MARK_LEN]),
}

impl Framing {
    pub fn parse(line: &[u8]) -> Option<Self> {
        // As a stock replica does, this ignores what follows the length or the mark.
        let text = line.strip_prefix(b"$")?;
        match text.strip_prefix(b"EOF:") {
            Some(mark) => mark.first_chunk().copied().map(Self::Mark),
            None => super::text::number(text.split(|&byte| byte == b' ').next()?).map(Self::Length),
        }
    }

    pub fn random_mark() -> Self {
        Self::Mark(std::array::from_fn(|_| fastrand::digit(16) as u8))
    }

    pub fn header(&self) -> Vec<u8> {
        match self {
            Self::Length(len) => format!("${len}\r\n").into_bytes(),
            Self::Mark(mark) => [b"$EOF:", &mark[..], b"\r\n"].concat(),
        }
    }

    pub fn remaining(&self) -> Option<u64> {
        match self {
            Self::Length(left) => Some(*left),
            Self::Mark(_) => None,
        }
    }

    /// How many leading bytes of `received` are surely payload and, if they are its last, how many bytes of
    /// framing follow them. The caller removes both before it calls again.
    pub fn split(&mut self, received: &[u8]) -> (usize, Option<usize>) {
        match self {
            Self::Length(left) => {
                let len = (*left).min(received.len() as u64);
                *left -= len;
                (len as usize, (*left == 0).then_some(0))
            }
            Self::Mark(mark) => match memchr::memmem::find(received, mark) {
                Some(at) => (at, Some(MARK_LEN)),
                None => (received.len().saturating_sub(MARK_LEN - 1), None),
            },
        }
    }
}
