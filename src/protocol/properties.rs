//! Seeded property tests: no split of the input changes a result, and no input panics a parser.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::commands::Kind;
use super::findings::Sighting;
use super::framing::MARK_LEN;
use super::plain::{KeyEffect, Sweep};
use super::*;

const MARK: [u8; MARK_LEN] = *b"abababababababababababababababababababab";

/// Random bytes mixed with pieces that look like protocol.
fn tricky_bytes() -> impl Strategy<Value = Vec<u8>> {
    let lookalikes = [
        "\r\n",
        "\n",
        "*",
        "$",
        "-1",
        "0",
        "3",
        "99999999999999999999",
        " ",
        "\"",
        "multi",
        "EXEC",
        "getack",
        "ack",
        "*1\r\n$5\r\nMULTI\r\n",
        "*1\r\n$4\r\nEXEC\r\n",
        "REPLCONF",
        "+FULLRESYNC ",
        "$EOF:",
        "REDIS0009",
        "role:",
        "IDMP",
        "__sentinel__:hello",
        "*2\r\n$8\r\nHPERSIST\r\n",
    ];
    let lookalike = prop::sample::select(lookalikes.to_vec()).prop_map(|text| text.as_bytes().to_vec());
    vec(prop_oneof![3 => lookalike, 1 => vec(any::<u8>(), 0..12)], 0..6).prop_map(|pieces| pieces.concat())
}

/// The start of a command, and what it is on Redis whatever follows.
const COMMANDS: &[(&str, Kind)] = &[
    ("SET", Kind::Plain(KeyEffect::Adds)),
    ("SET hpersist publish", Kind::Plain(KeyEffect::Adds)),
    ("EXECX", Kind::Unproved),
    ("HPERSIST.AND.A.LONG.MODULE.NAME", Kind::Unproved),
    ("xgroup DESTROY", Kind::Plain(KeyEffect::None)),
    ("Del", Kind::Plain(KeyEffect::RemovesMany)),
    ("FLUSHALL", Kind::Sweep(Sweep::Everything)),
    ("ping", Kind::Housekeeping),
    ("Select", Kind::Housekeeping),
    ("MULTI", Kind::Multi),
    ("mUlTi", Kind::Multi),
    ("EXEC", Kind::Exec),
    ("exec", Kind::Exec),
    ("REPLCONF GETACK", Kind::Getack),
    ("replconf getack", Kind::Getack),
    ("REPLCONF x", Kind::Unproved),
    ("PUBLISH __sentinel__:hello", Kind::Hello),
    ("publish __SENTINEL__:hello", Kind::Message),
    ("PUBLISH __sentinel__:hello:and:a:long:rest", Kind::Message),
    ("PUBLISH news", Kind::Message),
    ("sPublish __sentinel__:hello", Kind::Message),
    ("hPersist", Kind::Timed),
    ("EVALSHA", Kind::Timed),
    ("XADD IDMP 1-1 IDMP", Kind::Plain(KeyEffect::Adds)),
    ("XADD key 18446744073709551615-18446744073709551615", Kind::Plain(KeyEffect::Adds)),
    ("xadd key NOMKSTREAM acked MAXLEN = 5 LIMIT 9 1-1", Kind::Plain(KeyEffect::Adds)),
    ("XADD 1 idmp", Kind::Timed),
    ("XADD key KEEPREF MINID 5 IDMPAUTO", Kind::Timed),
    ("XADD key maxlen ~ 5 limit 9 DELREF IDMP", Kind::Timed),
];

fn command() -> impl Strategy<Value = (Vec<Vec<u8>>, Kind)> {
    (prop::sample::select(COMMANDS), vec(tricky_bytes(), 0..3)).prop_map(|((start, kind), values)| {
        (start.split(' ').map(|word| word.as_bytes().to_vec()).chain(values).collect(), kind)
    })
}

/// Where a command of the model ends.
struct CommandEnd {
    offset: usize,
    kind: Kind,
    words: Vec<Vec<u8>>,
    in_transaction: bool,
}

fn model(commands: &[(Vec<Vec<u8>>, Kind)]) -> (Vec<u8>, Vec<CommandEnd>) {
    let mut stream = Vec::new();
    let mut ends = Vec::new();
    let mut in_transaction = false;
    for &(ref words, kind) in commands {
        Reply::Array(words.iter().cloned().map(Reply::Bulk).collect()).encode(&mut stream);
        in_transaction = kind == Kind::Multi || (in_transaction && kind != Kind::Exec);
        ends.push(CommandEnd { offset: stream.len(), kind, words: words.clone(), in_transaction });
    }
    (stream, ends)
}

/// What the piece of `len` bytes after `start` holds.
fn expected(ends: &[CommandEnd], start: usize, len: usize) -> Scanned {
    let inside = || ends.iter().filter(|end| (start + 1..=start + len).contains(&end.offset));
    let of = |kinds: &'static [Kind]| inside().filter(|end| kinds.contains(&end.kind)).map(|end| end.offset - start);
    let mut not_plain: Vec<Sighting> = Vec::new();
    let mut keys = KeyBounds::default();
    let mut last_write = None;
    for command in inside() {
        let end = command.offset - start;
        keys = keys.then(match command.kind {
            Kind::Plain(KeyEffect::Adds) => KeyBounds { added: 1, ..KeyBounds::default() },
            Kind::Plain(KeyEffect::RemovesMany) => {
                KeyBounds { removed: command.words.len() as u64, ..KeyBounds::default() }
            }
            Kind::Plain(_) => KeyBounds::default(),
            Kind::Sweep(_) => KeyBounds { removed: u64::MAX, left: Some(0), ..KeyBounds::default() },
            Kind::Timed | Kind::Unproved => {
                let name = CommandName(printable(&command.words[0]).to_uppercase());
                let is_timed = command.kind == Kind::Timed;
                match not_plain.iter_mut().find(|seen| seen.name == name) {
                    Some(seen) => seen.end = end,
                    None => not_plain.push(Sighting { name, is_timed, end }),
                }
                KeyBounds { may_move_slots: !is_timed, ..KeyBounds::UNKNOWN }
            }
            _ => continue,
        });
        last_write = Some(end);
    }
    Scanned {
        boundary: inside().rfind(|end| !end.in_transaction).map(|end| end.offset - start),
        getack: of(&[Kind::Getack]).next().is_some(),
        last_write,
        last_timed: of(&[Kind::Timed]).max(),
        last_message: of(&[Kind::Message]).max(),
        last_hello: of(&[Kind::Hello]).max(),
        not_plain,
        keys,
    }
}

/// Every cut into two pieces, and single bytes.
fn splits(input: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    (0..=input.len()).map(|cut| vec![&input[..cut], &input[cut..]]).chain([input.chunks(1).collect()])
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_scanner_agrees_with_the_model_at_every_split(commands in vec(command(), 1..8)) {
        let (stream, ends) = model(&commands);
        for pieces in splits(&stream) {
            let mut scanner = Scanner::default();
            let mut start = 0;
            for piece in pieces {
                prop_assert_eq!(scanner.scan(piece).unwrap(), expected(&ends, start, piece.len()));
                start += piece.len();
            }
        }
    }

    #[test]
    fn the_scanner_judges_garbage_alike_at_every_split(pieces in vec(tricky_bytes(), 1..4)) {
        let input = pieces.concat();
        let whole = Scanner::default().scan(&input).err();
        for pieces in splits(&input) {
            let mut scanner = Scanner::default();
            prop_assert_eq!(pieces.iter().find_map(|piece| scanner.scan(piece).err()), whole);
        }
    }

    #[test]
    fn a_snapshot_ends_in_the_same_place_at_every_split(
        parts in vec((0..MARK_LEN, tricky_bytes()), 1..4),
        stream in tricky_bytes(),
        marked in any::<bool>(),
    ) {
        // The payload is full of false starts of the mark.
        let payload: Vec<u8> = parts.iter().flat_map(|(len, noise)| [&MARK[..*len], b"!", noise, b"!"].concat()).collect();
        let wire = [&payload[..], if marked { &MARK } else { &[] }, &stream].concat();
        for pieces in splits(&wire) {
            let mut framing = if marked { Framing::Mark(MARK) } else { Framing::Length(payload.len() as u64) };
            let (mut received, mut found, mut done) = (Vec::new(), Vec::new(), false);
            for piece in pieces {
                received.extend_from_slice(piece);
                if !done {
                    let (len, trailer) = framing.split(&received);
                    found.extend(received.drain(..len + trailer.unwrap_or(0)).take(len));
                    done = trailer.is_some();
                }
            }
            prop_assert!(done);
            prop_assert_eq!(&found, &payload);
            prop_assert_eq!(&received[..], &stream[..]);
        }
    }

    #[test]
    fn no_parser_panics_or_takes_more_than_it_was_given(words in vec(tricky_bytes(), 0..8)) {
        let input = words.concat();
        let taken = [
            resp::parse_request(&input).ok().flatten().map(|(_, len)| len),
            resp::parse_reply(&input).ok().flatten().map(|(_, len)| len),
            resp::parse_line(&input).ok().flatten().map(|(_, len)| len),
        ];
        prop_assert!(taken.into_iter().flatten().all(|len| (1..=input.len()).contains(&len)));
        prop_assert!(!printable(&input).contains(['\r', '\n']));
        let _ = (Framing::parse(&input), PsyncReply::parse(&input), Version::parse(&input));
        let _ = (Psync::parse(&words), Ack::parse(&words), Hello::default().update(&words));
        let _ = Info::parse(&String::from_utf8_lossy(&input));
        let mut check = RdbCheck::default();
        words.iter().for_each(|word| check.update(word));
        let _ = check.finish();
    }
}
