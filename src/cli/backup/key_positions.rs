//! Which arguments of a write command are keys. Most commands have one, right after their name.

/// Follows one command, argument by argument.
#[derive(Default)]
pub struct KeyPositions {
    layout: Layout,
    /// What the command has said about how many keys it has.
    count: u64,
    after_store: bool,
}

#[derive(Clone, Copy, Default)]
enum Layout {
    None,
    #[default]
    First,
    Second,
    FirstTwo,
    AllFrom(u64),
    /// Keys and values by turns.
    Pairs,
    /// A count, and as many keys and values.
    CountedPairs,
    /// A count, and as many keys.
    Counted,
    /// A key or a script, a count, and as many keys.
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
            | b"PUBLISH" | b"SPUBLISH" => Layout::None,
            b"XGROUP" => Layout::Second,
            b"RENAME" | b"RENAMENX" | b"COPY" | b"SMOVE" | b"LMOVE" | b"RPOPLPUSH" | b"ZRANGESTORE"
            | b"GEOSEARCHSTORE" => Layout::FirstTwo,
            b"DEL" | b"UNLINK" | b"SUNIONSTORE" | b"SINTERSTORE" | b"SDIFFSTORE" | b"PFMERGE" | b"PFCOUNT" => {
                Layout::AllFrom(1)
            }
            b"BITOP" => Layout::AllFrom(2),
            b"MSET" | b"MSETNX" => Layout::Pairs,
            b"MSETEX" => Layout::CountedPairs,
            b"LMPOP" | b"ZMPOP" => Layout::Counted,
            b"ZUNIONSTORE" | b"ZINTERSTORE" | b"ZDIFFSTORE" => Layout::CountedAfter { first_is_key: true },
            b"EVAL" | b"EVALSHA" | b"FCALL" => Layout::CountedAfter { first_is_key: false },
            b"SORT" | b"GEORADIUS" | b"GEORADIUSBYMEMBER" => Layout::FirstAndStore,
            _ => Layout::First,
        };
        Self { layout, ..Self::default() }
    }

    /// Takes each argument after the name, numbered from 1.
    pub fn is_key(&mut self, number: u64, argument: &[u8]) -> bool {
        match (self.layout, number) {
            (Layout::CountedPairs | Layout::Counted, 1) | (Layout::CountedAfter { .. }, 2) => {
                self.count = std::str::from_utf8(argument).ok().and_then(|text| text.parse().ok()).unwrap_or(0);
                false
            }
            (Layout::None, _) => false,
            (Layout::First, _) => number == 1,
            (Layout::Second, _) => number == 2,
            (Layout::FirstTwo, _) => number <= 2,
            (Layout::AllFrom(first), _) => number >= first,
            (Layout::Pairs, _) => number % 2 == 1,
            (Layout::CountedPairs, _) => number.is_multiple_of(2) && number / 2 <= self.count,
            (Layout::Counted, _) => number - 1 <= self.count,
            (Layout::CountedAfter { first_is_key }, 1) => first_is_key,
            (Layout::CountedAfter { .. }, _) => number - 2 <= self.count,
            (Layout::FirstAndStore, _) => {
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
