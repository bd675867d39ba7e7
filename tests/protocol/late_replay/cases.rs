//! The data and the commands of the experiment. Each command runs on each fixture of its group.
//!
//! `;` parts commands, and `@` is the prefix of one trial's keys. A fixture fills `@k`, and `@j` if that is used; `@d` is free.
//! `$ms`, `$s`, `$atms` and `$ats` are a short deadline, relative or absolute. `$big` is too long for a compact encoding.
//! A server may refuse a command or an option that it does not have.

pub struct Group {
    pub fixtures: &'static [&'static str],
    pub commands: &'static [&'static str],
}

const STRING: &str = "SET @k 10 PX $ms";
const COUNTER: &str = "PFADD @k a b; PEXPIRE @k $ms";
const LIST: &str = "RPUSH @k 3 1 2; PEXPIRE @k $ms";
const SET: &str = "SADD @k 1 2 3 @k; PEXPIRE @k $ms";
const SORTED_SET: &str = "ZADD @k 1 a 2 b 3 c 4 @k; PEXPIRE @k $ms";
const PLACES: &str = "GEOADD @k 13 38 a 15 37 b; PEXPIRE @k $ms";
const ARRAY: &str = "ARSET @k 0 a b c; PEXPIRE @k $ms";
const VECTORS: &str = "VADD @k VALUES 2 1 0 a; VADD @k VALUES 2 0 1 b; PEXPIRE @k $ms";
const HASH: &str = "HSET @k a 1 b 2 c 3; PEXPIRE @k $ms";
const SOME_FIELDS: &str = "HSET @k a 1 b 2 c 3; HPEXPIRE @k $ms FIELDS 2 a b";
const ALL_FIELDS: &str = "HSET @k a 1 b 2; HPEXPIRE @k $ms FIELDS 2 a b";
const SOME_FIELDS_OF_A_TABLE: &str = "HSET @k a 1 b $big c 3; HPEXPIRE @k $ms FIELDS 2 a b";
const ALL_FIELDS_OF_A_TABLE: &str = "HSET @k a 1 b $big; HPEXPIRE @k $ms FIELDS 2 a b";
const STREAM: &str = "XADD @k 1-1 f 1; XADD @k 2-1 f 2; XADD @k 3-1 f 3; XGROUP CREATE @k g 0; \
                      XREADGROUP GROUP g first COUNT 2 STREAMS @k >; PEXPIRE @k $ms";
const LASTING_STREAM: &str = "XADD @k 1-1 f 1; XADD @k 2-1 f 2; XADD @k 3-1 f 3; XGROUP CREATE @k g 0; \
                              XREADGROUP GROUP g first COUNT 2 STREAMS @k >";
/// A stream that remembers its producers' ids for a short time.
pub const PRODUCER_IDS: &str = "XADD @k 1-1 f 1; XCFGSET @k IDMP-DURATION $s; \
                                XADD @k IDMP p i * f 2; XADD @k IDMPAUTO p * f 3";

#[rustfmt::skip]
pub const GROUPS: &[Group] = &[
    Group {
        fixtures: &[
            STRING, LIST, SET, SORTED_SET, ARRAY, VECTORS, HASH, SOME_FIELDS, ALL_FIELDS, SOME_FIELDS_OF_A_TABLE,
            ALL_FIELDS_OF_A_TABLE, STREAM,
        ],
        commands: &[
            "DEL @k", "UNLINK @k", "PERSIST @k", "RENAME @k @d", "RENAME @k @j", "RENAMENX @k @d", "COPY @k @d",
            "COPY @k @j REPLACE", "EXPIRE @k $s", "PEXPIRE @k 3600000", "SET @k 1 NX", "SET @k 1 XX KEEPTTL",
            "MOVE @k 1; SELECT 1; MOVE @k 0; SELECT 0",
            "MOVE @k 2; SWAPDB 2 3; SELECT 3; MOVE @k 0; SELECT 0",
            "MOVE @k 4; SELECT 4; FLUSHDB; SELECT 0",
            "MIGRATE 127.0.0.1 $port @k 0 60000 REPLACE",
            "EVAL return(redis.call('RESTORE',KEYS[2],0,redis.call('DUMP',KEYS[1]))) 2 @k @d",
            "EVAL return(redis.call('RESTORE',KEYS[2],ARGV[1],redis.call('DUMP',KEYS[1]),'REPLACE')) 2 @k @j $ms",
            "EVAL return(redis.call('RESTORE',KEYS[2],ARGV[1],redis.call('DUMP',KEYS[1]),'ABSTTL')) 2 @k @d $atms",
            "EVAL return(redis.call('RESTORE-ASKING',KEYS[2],0,redis.call('DUMP',KEYS[1]))) 2 @k @d",
        ],
    },
    Group {
        fixtures: &[STRING],
        commands: &[
            "EXPIRE @k 3600 XX", "EXPIRE @k 3600 GT", "PEXPIRE @k 3600000; PEXPIRE @k $ms LT", "PERSIST @k; PEXPIRE @k $ms NX",
            "EXPIREAT @k $ats", "EXPIREAT @k 4000000000", "PEXPIREAT @k $atms", "PEXPIREAT @k 1",
            "SET @k 1", "SET @k 1 GET", "SET @k 1 EX $s", "SET @d 1 NX PXAT $atms", "SET @k 1 XX EXAT $ats",
            "SET @k 1 IFEQ 10", "SET @k 1 IFNE 9 KEEPTTL", "SETNX @k 1", "SETEX @k $s 1", "PSETEX @k $ms 1",
            "MSET @k 1 @d 2", "MSETNX @k 1 @d 2", "MSETEX 2 @k 1 @d 2 PX $ms", "MSETEX 2 @k 1 @j 2 XX KEEPTTL",
            "MSETEX 1 @d 1 NX EXAT $ats", "GETSET @k 1", "GETDEL @k", "GETEX @k PERSIST", "GETEX @k PX $ms",
            "GETEX @k EX 3600", "DELEX @k", "DELEX @k IFEQ 10", "DELEX @k IFNE 9", "DELIFEQ @k 10", "APPEND @k 1",
            "SETRANGE @k 1 1", "INCR @k", "DECR @k", "INCRBY @k 2", "DECRBY @k 2", "INCRBYFLOAT @k 0.5",
            "INCREX @k", "INCREX @k BYINT 2 PX $ms", "INCREX @k BYFLOAT 0.5 PERSIST", "INCREX @k EX 3600 ENX",
            "INCREX @d PXAT $atms", "SETBIT @k 20 1", "BITFIELD @k INCRBY u8 0 1", "BITOP OR @d @k @j",
            "RPUSH @d k; SORT @d BY nosort GET @* STORE @d", "INCR @j; RPUSH @d j k; SORT @d BY @* STORE @d",
            "MULTI; INCR @k; PERSIST @k; EXEC",
            "EVAL return(redis.call('SET',KEYS[1],#redis.call('KEYS',KEYS[2]))) 2 @d @k",
            // Redis 6.2 can send a script in place of its effects.
            "CONFIG SET lua-replicate-commands no; EVAL return(redis.call('SET',KEYS[1],#redis.call('KEYS',KEYS[2]))) \
             2 @d @k; CONFIG SET lua-replicate-commands yes",
        ],
    },
    Group { fixtures: &[COUNTER], commands: &["PFADD @k c", "PFMERGE @d @k @j", "PFCOUNT @k", "PFDEBUG TODENSE @k"] },
    Group {
        fixtures: &[LIST],
        commands: &[
            "LPUSH @k 4", "RPUSH @k 4", "LPUSHX @k 4", "RPUSHX @k 4", "LINSERT @k BEFORE 1 4", "LSET @k 0 4",
            "LREM @k 0 1", "LTRIM @k 0 1", "LPOP @k", "RPOP @k 2", "LMPOP 2 @k @j LEFT", "LMOVE @k @d LEFT RIGHT",
            "RPOPLPUSH @k @j", "SORT @k STORE @d",
            // A transaction keeps these from blocking once the key has expired.
            "MULTI; BLPOP @k 0; BRPOP @j 0; EXEC", "MULTI; BLMPOP 0 2 @k @j LEFT; EXEC",
            "MULTI; BLMOVE @k @d LEFT RIGHT 0; BRPOPLPUSH @j @d 0; EXEC",
        ],
    },
    Group {
        fixtures: &[SET],
        commands: &[
            "SADD @k 4", "SREM @k 1", "SPOP @k", "SPOP @k 2", "SMOVE @k @d 1", "SDIFFSTORE @d @k @j",
            "SINTERSTORE @d @k @j", "SUNIONSTORE @d @k @j", "ZUNIONSTORE @d 2 @k @j", "SORT @k ALPHA STORE @d",
        ],
    },
    Group {
        fixtures: &[SORTED_SET],
        commands: &[
            "ZADD @k 5 e", "ZADD @k XX GT 5 a", "ZINCRBY @k 1 a", "ZREM @k a", "ZPOPMIN @k", "ZPOPMAX @k",
            "ZMPOP 2 @k @j MIN", "ZREMRANGEBYLEX @k - +", "ZREMRANGEBYRANK @k 0 0", "ZREMRANGEBYSCORE @k 1 2",
            "ZRANGESTORE @d @k 0 1", "ZDIFFSTORE @d 2 @k @j", "ZINTERSTORE @d 2 @k @j", "ZUNIONSTORE @d 2 @k @j",
            "MULTI; BZPOPMIN @k 0; BZPOPMAX @j 0; EXEC", "MULTI; BZMPOP 0 2 @k @j MAX; EXEC",
        ],
    },
    Group {
        fixtures: &[PLACES],
        commands: &[
            "GEOADD @k 14 38 c", "GEORADIUS @k 14 38 500 km STORE @d", "GEORADIUSBYMEMBER @k a 500 km STORE @d",
            "GEOSEARCHSTORE @d @k FROMMEMBER a BYRADIUS 500 km",
        ],
    },
    Group {
        fixtures: &[ARRAY],
        commands: &[
            "ARSET @k 1 d", "ARMSET @k 1 d 5 e", "ARDEL @k 1", "ARDELRANGE @k 0 1", "ARINSERT @k d", "ARRING @k 2 d",
            "ARSEEK @k 1; ARINSERT @k d",
        ],
    },
    Group { fixtures: &[VECTORS], commands: &["VADD @k VALUES 2 1 1 c", "VREM @k a", "VSETATTR @k a {\"n\":1}"] },
    Group {
        fixtures: &[HASH, SOME_FIELDS, ALL_FIELDS, SOME_FIELDS_OF_A_TABLE, ALL_FIELDS_OF_A_TABLE],
        commands: &[
            "HSET @k a 4", "HSET @k n $big", "HMSET @k a 4 n 5", "HSETNX @k a 4", "HSETNX @k n 4", "HDEL @k a",
            "HDEL @k c", "HINCRBY @k a 1", "HINCRBYFLOAT @k a 0.5", "HGETDEL @k FIELDS 1 a", "HPERSIST @k FIELDS 1 a",
            "HEXPIRE @k 3600 FIELDS 1 a", "HEXPIRE @k $s NX FIELDS 2 a c", "HPEXPIRE @k 3600000 XX FIELDS 2 a c",
            "HPEXPIRE @k 3600000 GT FIELDS 2 a c", "HPEXPIRE @k $ms LT FIELDS 2 a c", "HEXPIREAT @k $ats FIELDS 1 c",
            "HPEXPIREAT @k $atms FIELDS 2 a c", "HPEXPIREAT @k 1 FIELDS 1 a",
            "HGETEX @k PERSIST FIELDS 1 a", "HGETEX @k EX 3600 FIELDS 1 a", "HGETEX @k PX $ms FIELDS 2 a c",
            "HGETEX @k PXAT 1 FIELDS 1 a",
            "HSETEX @k FIELDS 1 a 4", "HSETEX @k PX $ms FIELDS 2 a 4 n 5", "HSETEX @d EXAT $ats FIELDS 1 a 4",
            "HSETEX @k EX 3600 FIELDS 1 a 4", "HSETEX @k KEEPTTL FIELDS 2 a 4 n 5", "HSETEX @k FXX FIELDS 1 a 4",
            "HSETEX @k FXX KEEPTTL FIELDS 1 a 4", "HSETEX @k FXX EX 3600 FIELDS 1 a 4", "HSETEX @k FNX FIELDS 1 a 4",
            "HSETEX @k FNX PX $ms FIELDS 1 n 4", "HSETEX @k XX FIELDS 1 n 4", "HSETEX @d NX PX $ms FIELDS 1 n 4",
            "HSETEX @k PXAT 1 FIELDS 1 a 4",
            "RPUSH @d k; SORT @d BY nosort GET @*->a STORE @d",
            "HINCRBY @j a 1; RPUSH @d j k; SORT @d BY @*->a STORE @d",
        ],
    },
    Group {
        fixtures: &[STREAM, LASTING_STREAM],
        commands: &[
            "XADD @k * f 4", "XADD @k NOMKSTREAM MAXLEN ~ 1 LIMIT 5 * f 4", "XADD @k MINID 2 9-* f 4",
            "XADD @k ACKED MAXLEN = 1 * f 4", "XDEL @k 1-1", "XDELEX @k DELREF IDS 1 1-1", "XTRIM @k MAXLEN 1",
            "XTRIM @k MINID 3", "XSETID @k 9-9", "XACK @k g 1-1", "XACKDEL @k g IDS 1 1-1",
            "XNACK @k g FAIL IDS 1 1-1", "XNACK @k g SILENT IDS 1 3-1 FORCE",
            "XGROUP CREATE @k h 0", "XGROUP CREATE @d h 0 MKSTREAM", "XGROUP SETID @k g 0", "XGROUP DESTROY @k g",
            "XGROUP CREATECONSUMER @k g second", "XGROUP DELCONSUMER @k g first",
            "XREADGROUP GROUP g second STREAMS @k >", "XREADGROUP GROUP g second NOACK STREAMS @k >",
            "XREADGROUP GROUP g second CLAIM 500 STREAMS @k >", "XCLAIM @k g second 0 1-1",
            "XCLAIM @k g second 500 1-1", "XCLAIM @k g second 0 1-1 IDLE 100 RETRYCOUNT 5",
            "XCLAIM @k g second 0 3-1 FORCE JUSTID", "XDEL @k 1-1; XCLAIM @k g second 0 1-1",
            "XAUTOCLAIM @k g second 0 0", "XAUTOCLAIM @k g second 500 0",
            "XCFGSET @k IDMP-DURATION $s IDMP-MAXSIZE 5", "XIDMPRECORD @k p j 1-1",
        ],
    },
    Group {
        fixtures: &[PRODUCER_IDS],
        commands: &[
            "XADD @k IDMP p i * f 4", "XADD @k IDMPAUTO p * f 3", "XADD @k MAXLEN 9 IDMP p i * f 4", "XADD @k * f 4",
            "XCFGSET @k IDMP-DURATION 3600", "XCFGSET @k IDMP-MAXSIZE 1", "XTRIM @k MAXLEN 0", "COPY @k @d",
        ],
    },
];

/// Saves whatever has a deadline, so that a replica which has dropped it early differs for good.
pub const EXTEND_KEY: &str = "PEXPIRE @k 3600000";
pub const EXTEND_FIELDS: &str = "HPEXPIRE @k 3600000 FIELDS 4 a b c n";
