//! Seeded property tests: no split of the input changes a result, and no input panics a parser.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::framing::MARK_LEN;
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
    ];
    let lookalike = prop::sample::select(lookalikes.to_vec()).prop_map(|text| text.as_bytes().to_vec());
    vec(prop_oneof![3 => lookalike, 1 => vec(any::<u8>(), 0..12)], 0..6).prop_map(|pieces| pieces.concat())
}

fn command() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let names = vec![
        "SET",
        "ping",
        "MULTI",
        "mUlTi",
        "EXEC",
        "exec",
        "EXECX",
        "REPLCONF GETACK",
        "replconf getack",
        "REPLCONF x",
    ];
    (prop::sample::select(names), vec(tricky_bytes(), 0..3))
        .prop_map(|(name, values)| name.split(' ').map(|word| word.as_bytes().to_vec()).chain(values).collect())
}

/// The stream, the offsets at which a replica could resume, and those at which a GETACK ends.
fn model(commands: &[Vec<Vec<u8>>]) -> (Vec<u8>, Vec<usize>, Vec<usize>) {
    let (mut stream, mut boundaries, mut getacks) = (Vec::new(), Vec::new(), Vec::new());
    let mut in_transaction = false;
    for command in commands {
        Reply::Array(command.iter().cloned().map(Reply::Bulk).collect()).encode(&mut stream);
        let is = |index: usize, word: &[u8]| command.get(index).is_some_and(|found| found.eq_ignore_ascii_case(word));
        in_transaction = is(0, b"multi") || (in_transaction && !is(0, b"exec"));
        if !in_transaction {
            boundaries.push(stream.len());
        }
        if is(0, b"replconf") && is(1, b"getack") {
            getacks.push(stream.len());
        }
    }
    (stream, boundaries, getacks)
}

/// Every cut into two pieces, and single bytes.
fn splits(input: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    (0..=input.len()).map(|cut| vec![&input[..cut], &input[cut..]]).chain([input.chunks(1).collect()])
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_scanner_agrees_with_the_model_at_every_split(commands in vec(command(), 1..8)) {
        let (stream, boundaries, getacks) = model(&commands);
        for pieces in splits(&stream) {
            let (mut scanner, mut start) = (Scanner::default(), 0);
            for piece in pieces {
                let inside = |end: &&usize| (start + 1..=start + piece.len()).contains(end);
                let scanned = scanner.scan(piece).unwrap();
                prop_assert_eq!(scanned.boundary, boundaries.iter().rfind(inside).map(|end| end - start));
                prop_assert_eq!(scanned.getack, getacks.iter().any(|end| inside(&end)));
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
