//! Text from a peer.

/// Makes text from a peer safe for a log line or an error reply: short, printable and on one line.
pub fn printable(text: &[u8]) -> String {
    let shown = text.iter().take(200);
    shown.map(|&byte| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' }).collect()
}

/// Commands and their options are compared in any case.
pub fn is_word(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

pub fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    std::str::from_utf8(text).ok()?.parse().ok()
}
