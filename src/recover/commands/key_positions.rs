//! Which arguments of a write command are keys. Most commands have one, right after their name.

/// Follows one command, argument by argument.
#[derive(Default)]
pub struct KeyPositions {
    layout: KeyLayout,
    /// What the command has said about how many keys it has.
    count: u64,
    after_store: bool,
}

#[derive(Clone, Copy, Default)]
enum KeyLayout {
    None,
    #[default]
    First,
    Second,
    FirstTwo,
    AllFrom(u64),
    /// Keys and values alternate.
    Pairs,
    /// A count, followed by that many keys with their values.
    CountedPairs,
    /// A count, followed by that many keys.
    Counted,
    /// A key or a script, and then a count followed by that many keys.
    CountedAfter {
        first_is_key: bool,
    },
    FirstAndStore,
}

impl KeyPositions {
    /// `name` is in capitals.
    pub fn of(name: &[u8]) -> Self {
        let layout = match name {
            b"FLUSHALL" | b"FLUSHDB" | b"SWAPDB" | b"SELECT" | b"REPLCONF" | b"PING" | b"SCRIPT" | b"FUNCTION"
            | b"PUBLISH" | b"SPUBLISH" => KeyLayout::None,
            b"XGROUP" => KeyLayout::Second,
            b"RENAME" | b"RENAMENX" | b"COPY" | b"SMOVE" | b"LMOVE" | b"RPOPLPUSH" | b"ZRANGESTORE"
            | b"GEOSEARCHSTORE" => KeyLayout::FirstTwo,
            b"DEL" | b"UNLINK" | b"SUNIONSTORE" | b"SINTERSTORE" | b"SDIFFSTORE" | b"PFMERGE" | b"PFCOUNT" => {
                KeyLayout::AllFrom(1)
            }
            b"BITOP" => KeyLayout::AllFrom(2),
            b"MSET" | b"MSETNX" => KeyLayout::Pairs,
            b"MSETEX" => KeyLayout::CountedPairs,
            b"LMPOP" | b"ZMPOP" => KeyLayout::Counted,
            b"ZUNIONSTORE" | b"ZINTERSTORE" | b"ZDIFFSTORE" => KeyLayout::CountedAfter { first_is_key: true },
            b"EVAL" | b"EVALSHA" | b"FCALL" => KeyLayout::CountedAfter { first_is_key: false },
            b"SORT" | b"GEORADIUS" | b"GEORADIUSBYMEMBER" => KeyLayout::FirstAndStore,
            _ => KeyLayout::First,
        };
        Self { layout, ..Self::default() }
    }

    /// Takes each argument after the name, numbered from 1.
    pub fn is_key(&mut self, number: u64, argument: &[u8]) -> bool {
        match (self.layout, number) {
            (KeyLayout::CountedPairs | KeyLayout::Counted, 1) | (KeyLayout::CountedAfter { .. }, 2) => {
                self.count = std::str::from_utf8(argument).ok().and_then(|text| text.parse().ok()).unwrap_or(0);
                false
            }
            (KeyLayout::None, _) => false,
            (KeyLayout::First, _) => number == 1,
            (KeyLayout::Second, _) => number == 2,
            (KeyLayout::FirstTwo, _) => number <= 2,
            (KeyLayout::AllFrom(first), _) => number >= first,
            (KeyLayout::Pairs, _) => number % 2 == 1,
            (KeyLayout::CountedPairs, _) => number.is_multiple_of(2) && number / 2 <= self.count,
            (KeyLayout::Counted, _) => number - 1 <= self.count,
            (KeyLayout::CountedAfter { first_is_key }, 1) => first_is_key,
            (KeyLayout::CountedAfter { .. }, _) => number - 2 <= self.count,
            (KeyLayout::FirstAndStore, _) => {
                let is_store = argument.eq_ignore_ascii_case(b"STORE") || argument.eq_ignore_ascii_case(b"STOREDIST");
                std::mem::replace(&mut self.after_store, is_store) || number == 1
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_told_from_values() {
        for command in [
            "SET k v",
            "DEL k k k",
            "MSET k v k v",
            "MSETEX 2 k v k v PXAT 1",
            "RENAME k k",
            "XGROUP CREATE k g 0",
            "BITOP AND k k k",
            "ZUNIONSTORE k 2 k k WEIGHTS 1 2",
            "EVAL script 1 k v",
            "SORT k BY w store k",
            "PUBLISH channel v",
        ] {
            let (name, arguments) = command.split_once(' ').unwrap();
            let mut positions = KeyPositions::of(name.as_bytes());
            for (number, argument) in (1..).zip(arguments.split(' ')) {
                assert_eq!(positions.is_key(number, argument.as_bytes()), argument == "k", "{command}: {number}");
            }
        }
    }
}
