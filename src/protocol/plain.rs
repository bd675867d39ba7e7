//! The commands that are *plain*: a replica that runs one late ends up with the same data as one that ran it on time.
//!
//! Invariant: a name is in [`PROVED`] only if `tests/protocol/late_replay/` has seen it in a real server's stream, and
//! has run it on every supported server that has it. That test fails if the two disagree.

/// How a write can move the number of keys. An expiry or an eviction arrives as a command of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyEffect {
    // The scanner reads the bits: 1 may add a key, 2 may remove one, and 4 may do so for each argument.
    None = 0,
    Adds = 1,
    Removes = 2,
    Either = 3,
    AddsMany = 5,
    RemovesMany = 6,
    EitherMany = 7,
}

/// Writes that can remove any number of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    Database,
    Everything,
    /// The server may go on removing the slots' keys afterwards, outside the stream.
    Slots,
}

/// Each text holds names in lower case. A `|` stands between a command and its subcommand.
/// MOVE counts as adding a key, as it does to one database.
pub const PROVED: &[(KeyEffect, &str)] = &[
    (
        KeyEffect::Adds,
        "set setnx append setrange incr decr incrby decrby setbit bitfield pfadd pfmerge copy move \
         lpush rpush sadd zadd zincrby hset hmset hsetnx hincrby xadd xgroup|create vadd \
         arset armset arinsert arring",
    ),
    (KeyEffect::AddsMany, "mset msetnx"),
    (
        KeyEffect::Removes,
        "delex expire pexpire expireat pexpireat rename lpop rpop lrem ltrim srem \
         zrem zpopmin zpopmax zremrangebylex zremrangebyrank zremrangebyscore \
         hdel hgetdel hpexpireat vrem ardel ardelrange",
    ),
    (KeyEffect::RemovesMany, "del unlink"),
    (
        KeyEffect::Either,
        "restore restore-asking bitop sort lmove rpoplpush smove sdiffstore sinterstore sunionstore \
         zrangestore zdiffstore zinterstore zunionstore georadius georadiusbymember geosearchstore hsetex",
    ),
    (KeyEffect::EitherMany, "msetex"),
    (
        KeyEffect::None,
        "persist renamenx swapdb pfcount pfdebug lpushx rpushx linsert lset hpersist vsetattr arseek \
         xdel xdelex xtrim xsetid xack xackdel xnack xclaim xcfgset xidmprecord \
         xgroup|setid xgroup|destroy xgroup|createconsumer xgroup|delconsumer \
         script|load script|flush function|load function|delete function|flush function|restore",
    ),
];

pub const PROVED_SWEEPS: &[(Sweep, &str)] =
    &[(Sweep::Database, "flushdb"), (Sweep::Everything, "flushall"), (Sweep::Slots, "trimslots")];

/// The writes of the JSON and Bloom modules that come with Redis 8. No test runs them: their source reads no clock.
/// Those of Top-K are left out, since they draw random numbers.
pub const FROM_MODULES: &[(KeyEffect, &str)] = &[
    (
        KeyEffect::Either,
        "json.set json.merge json.del json.forget json.clear json.toggle json.strappend \
         json.arrappend json.arrinsert json.arrpop json.arrtrim json.numincrby json.nummultby json.numpowby",
    ),
    (KeyEffect::AddsMany, "json.mset"),
    (
        KeyEffect::Adds,
        "bf.reserve bf.add bf.madd bf.insert bf.loadchunk \
         cf.reserve cf.add cf.addnx cf.insert cf.insertnx cf.del cf.loadchunk \
         cms.initbydim cms.initbyprob cms.incrby cms.merge \
         tdigest.create tdigest.add tdigest.reset tdigest.merge",
    ),
];
