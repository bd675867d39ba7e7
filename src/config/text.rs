//! Reads small text files however an editor saved them: UTF-8, -16 or -32, with any line ending.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::secret::Secret;

/// A bundle of every public root certificate is about 250 KiB.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Bytes that are not text become U+FFFD, so that a comment in a legacy code page does no harm.
pub(super) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(decode(&bytes))
}

/// Reads a file that holds one password. Newlines at its end are not part of the password.
pub fn read_password_file(path: &Path) -> io::Result<Secret> {
    let text = Secret::new(read(path)?);
    let password = text.expose().trim_end_matches('\n');
    // An empty file is usually one that is being rewritten. It must not switch the password off.
    if password.is_empty() {
        return Err(io::Error::other("it is empty"));
    }
    if is_garbled(password) {
        return Err(io::Error::other("it is not UTF-8 text"));
    }
    Ok(Secret::new(password.to_owned()))
}

pub(super) fn is_garbled(text: &str) -> bool {
    text.contains(char::REPLACEMENT_CHARACTER)
}

pub fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, the zeros in a first character from ASCII give the encoding away.
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .map(Result::ok)
        .chain(rest.first().map(|_| None))
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    (units.iter().map(|&bytes| char::from_u32(unit(bytes))))
        .chain(rest.first().map(|_| None))
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_text() {
        let plain = "a = \"pä𝄞\"\nb = 1\n";
        for mark in ["", "\u{FEFF}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", plain.replace('\n', ending));
                let encodings: [Vec<u8>; 5] = [
                    text.clone().into_bytes(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
                ];
                for bytes in encodings {
                    assert_eq!(decode(&bytes), plain, "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read(Path::new("/dev/zero")).unwrap_err();
        assert!(error.to_string().contains("larger than"));
    }
}
