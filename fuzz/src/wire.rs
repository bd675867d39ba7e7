//! What a peer can send. Every parser gets every input, whose first byte is the size of the pieces that it arrives in.

use crate::protocol::*;
use crate::recover::commands::key_positions::KeyPositions;
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;

pub fn check(input: &[u8]) {
    let Some((&piece, bytes)) = input.split_first() else { return };
    let piece = usize::from(piece).max(1);
    resp_and_handshake(bytes);
    info(&String::from_utf8_lossy(bytes));
    same_in_pieces(bytes, piece, scan);
    same_in_pieces(bytes, piece, rdb);
    same_in_pieces(bytes, piece, list_commands);
    if let Ok(Some((line, len))) = resp::parse_line(bytes) {
        same_in_pieces(&bytes[len..], piece, |bytes, piece| unframe(Framing::parse(&line)?, bytes, piece));
    }
    // The `log` command must be able to read all that the scanner has let into the backlog.
    if let Ok((boundary, ..)) = scan(bytes, piece) {
        list_commands(&bytes[..boundary], piece).expect("the scanner took it");
    }
}

fn same_in_pieces<T: PartialEq + std::fmt::Debug>(bytes: &[u8], piece: usize, parse: impl Fn(&[u8], usize) -> T) {
    assert_eq!(parse(bytes, piece), parse(bytes, usize::MAX));
}

fn resp_and_handshake(bytes: &[u8]) {
    if let Ok(Some((_, len))) = resp::parse_reply(bytes) {
        assert!(matches!(resp::parse_reply(&bytes[..len - 1]), Ok(None)));
    }
    if let Ok(Some((request, len))) = resp::parse_request(bytes) {
        assert!(matches!(resp::parse_request(&bytes[..len - 1]), Ok(None)));
        let arguments = request.get(1..).unwrap_or_default();
        if let Err(reply) = Hello::default().update(arguments) {
            assert!(!reply.contains(['\r', '\n']));
        }
        let _ = Psync::parse(arguments);
        if let Some(ack) = Ack::parse(&request) {
            assert_eq!(Ack::parse(&resp::parse_request(&ack.encode(&[])).unwrap().unwrap().0), Some(ack));
        }
    }
    if let Some(answer) = PsyncReply::parse(bytes) {
        assert_eq!(PsyncReply::parse(answer.encode().trim_ascii_end()), Some(answer));
    }
    let _ = Version::parse(bytes);
}

fn info(text: &str) {
    if let Some(info) = Info::parse(text) {
        info.backlog_covers(info.position.offset);
        info.server.map(Server::rdb_format);
    }
    BufferLimit::parse(text).map(BufferLimit::lowest);
}

/// The last boundary, the last timed command, and whether there was a GETACK.
fn scan(bytes: &[u8], piece: usize) -> Result<(usize, usize, bool), ScanError> {
    let mut scanner = Scanner::default();
    let mut boundary = 0;
    let mut timed = 0;
    let mut getack = false;
    for (number, bytes) in bytes.chunks(piece).enumerate() {
        let found = scanner.scan(bytes)?;
        boundary = found.boundary.map_or(boundary, |len| number * piece + len);
        timed = found.last_timed.map_or(timed, |len| number * piece + len);
        getack |= found.getack;
    }
    Ok((boundary, timed, getack))
}

fn rdb(bytes: &[u8], piece: usize) -> String {
    let mut check = RdbCheck::default();
    bytes.chunks(piece).for_each(|bytes| check.update(bytes));
    format!("{:?} {:?} {:?}", check.format(), check.finish(), RdbFields::parse(bytes))
}

/// The snapshot's length, if it ends.
fn unframe(mut framing: Framing, bytes: &[u8], piece: usize) -> Option<usize> {
    let mut taken = 0;
    let mut arrived = 0;
    for more in bytes.chunks(piece) {
        arrived += more.len();
        let (len, trailer) = framing.split(&bytes[taken..arrived]);
        taken += len;
        if trailer.is_some() {
            return Some(taken);
        }
    }
    None
}

/// Each argument's beginning, and whether it is a key. `None` if these are not commands.
fn list_commands(bytes: &[u8], piece: usize) -> Option<Vec<(Vec<u8>, bool)>> {
    let mut parser = CommandParser::new(Offset::ZERO, 32);
    let mut keys = KeyPositions::default();
    let mut arguments = Vec::new();
    for bytes in bytes.chunks(piece) {
        let fed = parser.feed::<RecoverError>(bytes, |argument| {
            if argument.number == 0 {
                keys = KeyPositions::of(argument.bytes);
            }
            let is_key = argument.number > 0 && keys.is_key(argument.number, argument.bytes);
            arguments.push((argument.bytes.to_vec(), is_key));
            Ok(())
        });
        fed.ok()?;
    }
    Some(arguments)
}
