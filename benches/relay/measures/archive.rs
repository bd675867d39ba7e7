//! The archive, in a MinIO on the same machine.

use std::fs;
use std::process::Command;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::delay::under_steady_load;
use crate::bucket::{Bucket, BucketFault, PREFIX};
use crate::feed::Feed;
use crate::figure::percentile;
use crate::json::json_value;
use crate::options::scaled;
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::rounds::{by_short_turns, compare, repeat};
use crate::servers::{Server, encode};
use crate::setup::{FEW, Relay, Setup, master};

const STREAM_BYTES_PER_SECOND: usize = 50_000_000;
const SECONDS_PER_MONTH: f64 = 30.0 * 86_400.0;

fn bucket() -> Bucket {
    Bucket::start().expect("MinIO")
}

/// Returns once the archive can restore the master's data.
fn archiving(master: &Server, settings: &str) -> Proxy {
    let proxy = Proxy::start(master, settings);
    wait_archived(master, &proxy);
    proxy
}

fn wait_archived(master: &Server, proxy: &Proxy) {
    let offset = master.offset();
    proxy.wait_status("the archive to catch up", |status| {
        let archive = &status["archive"];
        status["history"]["offset"].as_u64() >= Some(offset)
            && archive["state"] == "current"
            && archive["behind_bytes"] == 0
    });
}

/// Sends `batch(0)`, `batch(1)` and so on, `period` apart.
fn write_at_pace(master: &Server, batches: usize, period: Duration, mut batch: impl FnMut(usize) -> Vec<Vec<u8>>) {
    let (mut client, start) = (master.client(), Instant::now());
    for number in 0..batches {
        client.pipeline(&batch(number)).expect("write to the master");
        sleep((period * (number as u32 + 1)).saturating_sub(start.elapsed()));
    }
}

fn set_json(key: usize) -> Vec<u8> {
    encode(&["SET", &format!("user:{key}"), &json_value(key)])
}

/// The command's output, and the seconds that it took.
fn timed(command: &mut Command) -> (Vec<u8>, f64) {
    let start = Instant::now();
    let output = command.output().expect("run a command");
    assert!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    (output.stdout, start.elapsed().as_secs_f64())
}

/// JSON costs the compressor the most, and random bytes cost the bucket the most.
pub fn stream() -> Vec<Row> {
    const SIZE: usize = 10_000;
    const PER_BATCH: usize = 50;
    let json =
        |number: usize| (0..50).flat_map(|part| json_value(50 * number + part).into_bytes()).take(SIZE).collect();
    let random = |_| std::iter::repeat_with(|| fastrand::u8(..)).take(SIZE).collect();
    let kinds = [("JSON", &json as &dyn Fn(usize) -> Vec<u8>), ("random bytes", &random)];
    let rows = kinds.map(|(kind, value)| {
        // Far more than a compressor looks back over.
        let sets = Vec::from_iter((0..3_000).map(|n| encode(&[b"SET", format!("key:{n}").as_bytes(), &value(n)])));
        let (bucket, master) = (bucket(), master());
        let sidecar =
            archiving(&master, &format!("node.enabled = true\nnode.own_link = 'always'\n{}", bucket.direct_settings()));
        let period = Duration::from_secs_f64((SIZE * PER_BATCH) as f64 / STREAM_BYTES_PER_SECOND as f64);
        let (start, mut lag) = (Instant::now(), 0.0_f64);
        thread::scope(|scope| {
            let batch = |number: usize| sets[number * PER_BATCH % sets.len()..][..PER_BATCH].to_vec();
            let master = &master;
            let writer = scope.spawn(move || write_at_pace(master, scaled(2_000), period, batch));
            while !writer.is_finished() {
                lag = lag.max(sidecar.metric("archive_lag_seconds", ""));
                sleep(Duration::from_millis(100));
            }
        });
        let title =
            format!("Archive of {kind} at {:.0} MB/s", master.offset() as f64 / start.elapsed().as_secs_f64() / 1e6);
        wait_archived(&master, &sidecar);
        assert_eq!(sidecar.metric("archive_holes_total", ""), 0.0, "the archive has a hole");
        let memory = sidecar.process().memory("VmHWM") as f64;
        [
            Row::new(format!("{title}, greatest age of the last restorable point"), Unit::Seconds, lag).at_most(3.0),
            Row::new(format!("{title}, the sidecar's peak resident memory"), Unit::Bytes, memory).at_most(64e6),
        ]
    });
    rows.into_iter().flatten().collect()
}

pub fn delay() -> Vec<Row> {
    #[derive(Clone, Copy, PartialEq)]
    enum Archive {
        On,
        Hung,
        Off,
    }
    let prepare = |archive| {
        let (bucket, master) = (bucket(), master());
        let proxy =
            if archive == Archive::Off { Proxy::synced(&master, "") } else { archiving(&master, &bucket.settings()) };
        if archive == Archive::Hung {
            bucket.front.fail(BucketFault::Hung);
        }
        (Feed::observed_through(Setup::with_relay(master, Relay::Proxy(proxy)), FEW), bucket)
    };
    let [on, hung, off] = by_short_turns([Archive::On, Archive::Hung, Archive::Off], prepare, |(feed, _)| {
        // A turn has to last for the archive's interval, or its upload would fall into the turn of another.
        let delays = Vec::from_iter((0..6).flat_map(|_| under_steady_load(feed)));
        [0.5, 0.99].map(|share| percentile(delays.clone(), share))
    });
    let mut rows = Vec::new();
    for (index, name) in ["median", "99th percentile"].into_iter().enumerate() {
        rows.extend([("on", &on), ("on and the bucket hung", &hung)].map(|(state, figures)| {
            let title = format!("Delay at 20,000 SETs/s, {name}, with the archive {state}");
            let row = Row::new(title, Unit::Seconds, figures[index].clone()).other("off", off[index].clone());
            row.ratio_at_most(Base::Other, 1.1)
        }));
    }
    rows
}

/// Half of the keys are in the snapshot, and half in the log after it. As in most archives, there is an older snapshot.
pub fn restore() -> Vec<Row> {
    let mut rows = Vec::new();
    let [small, large] = [100_000, 1_000_000].map(|keys| {
        let (bucket, master, half) = (bucket(), master(), scaled(keys / 2_000));
        let fill = |first: usize| {
            let batch = |number: usize| (0..1_000).map(|key| set_json((first + number) * 1_000 + key)).collect();
            write_at_pace(&master, half, Duration::ZERO, batch);
        };
        let proxy = archiving(&master, &bucket.direct_settings());
        let with_helper = |words: &[&str]| {
            let mut command = master.binary().with_libraries(proxy.command());
            command.args(words).arg("--server").arg(master.binary().command().get_program());
            command
        };
        fill(0);
        wait_archived(&master, &proxy);
        timed(&mut with_helper(&["archive", "compact"]));
        fill(half);
        wait_archived(&master, &proxy);

        let until_it_answers = |config: &str, supply: &dyn Fn(&Server)| {
            let mut server = Server::start_with(master.binary(), &[]);
            server.kill();
            use_free_memory(half * 2_000_000);
            let start = Instant::now();
            supply(&server);
            server.restart_with(&[config, "appendfsync no"]);
            assert_eq!(server.keys(), master.keys());
            start.elapsed().as_secs_f64()
        };
        let export = |to: &Server| {
            timed(proxy.command().args(["export", "--from-archive", "--output"]).arg(to.dir().join("appendonly.aof")));
        };
        export(&master);
        let link = |to: &Server| {
            fs::hard_link(master.dir().join("appendonly.aof"), to.dir().join("appendonly.aof")).expect("link the AOF");
        };
        let prepare = |to: &Server| {
            timed(with_helper(&["prepare", "--from-archive"]).arg("--dir").arg(to.dir()));
        };
        let ways =
            [("appendonly yes", &export as &dyn Fn(&Server)), ("appendonly no", &prepare), ("appendonly yes", &link)];
        let [exported, prepared, local] = compare(ways, |(config, supply)| until_it_answers(config, supply));
        for (way, seconds) in [("export", exported.clone()), ("prepare", prepared)] {
            let title = format!("From the archive to a server that answers, {} keys, by `{way}`", master.keys());
            rows.push(
                Row::new(title, Unit::Seconds, seconds)
                    .other("local AOF", local.clone())
                    .ratio_at_most(Base::Other, 1.3),
            );
        }
        exported
    });
    let growth = Row::new("The same by `export`, ten times the keys", Unit::Seconds, large).other("a tenth", small);
    rows.push(growth.ratio_at_most(Base::Other, 12.0));
    rows
}

/// A virtual machine may hand free pages back to its host, and then takes many times as long to write to them.
fn use_free_memory(bytes: usize) {
    std::hint::black_box(vec![1_u8; bytes]);
}

/// A real history, and after its end the names of a week's logs: one for each ten minutes, and the last twenty minutes
/// by the second. Neither command reads those.
pub fn week() -> Vec<Row> {
    let (bucket, master) = (bucket(), master());
    let proxy = archiving(&master, &bucket.settings());
    write_at_pace(&master, 3, Duration::from_secs(1), |key| vec![set_json(key)]);
    wait_archived(&master, &proxy);
    let last_span =
        |list: &[u8]| serde_json::from_slice::<Value>(list).expect("JSON")["histories"][0]["spans"][0].take();
    let list = || timed(proxy.command().args(["archive", "list", "--json"]));
    let real = last_span(&list().0);
    let (mut offset, end) =
        (real["to_offset"].as_u64().expect("an offset"), real["to_timestamp"].as_f64().expect("a time"));
    let mut millis = (end * 1e3) as u64 + 1;
    for seconds in [600; 1_008].into_iter().chain([1; 1_200]) {
        let (to, until) = (offset + seconds * 1_000, millis + seconds * 1_000);
        let name = format!("log-{offset:020}-{to:020}-{to:020}-{millis:013}-{until:013}-c.zst");
        bucket.put(&format!("{PREFIX}/v1/{}/{name}", master.id()), b"");
        (offset, millis) = (to, until);
    }
    assert_eq!(last_span(&list().0)["to_offset"], offset, "the week is not listed");

    let time = humantime::format_rfc3339_millis(std::time::UNIX_EPOCH + Duration::from_secs_f64(end - 1.0)).to_string();
    let export = || timed(proxy.command().args(["export", "--from-archive", "--at", &time, "--output", "-"]));
    let commands = [("`archive list`", &list as &dyn Fn() -> (Vec<u8>, f64)), ("Export of a time", &export)];
    let rows = commands.map(|(name, command)| {
        let title = format!("{name} among {} objects", bucket.objects().len());
        bucket.front.reset_traffic();
        let seconds = repeat(|| command().1);
        let requests = bucket.front.traffic().requests() / seconds.samples.len() as u64;
        [
            Row::new(&title, Unit::Seconds, seconds).at_most(5.0),
            Row::new(format!("{title}, requests"), Unit::Count, requests as f64).at_most(50.0),
        ]
    });
    rows.into_iter().flatten().collect()
}

/// Counts an hour of each master, in which every interval is `SPEED` times as short, and scales that to a month.
/// Snapshots are left out, since their size is the dataset's.
pub fn bill() -> Vec<Row> {
    const SPEED: u32 = 20;
    let seconds = scaled(3_600);
    let interval = Duration::from_secs(1) / SPEED;
    // Upkeep runs four times in `keep_for`, which here stands in for the hourly round beside an idle master.
    let times = format!("archive.interval = '{interval:?}'\narchive.keep_for = '{:?}'", interval * 4 * 3_600);
    let month = |name: &str, sets: usize| {
        let (bucket, master) = (bucket(), master());
        master.set("repl-ping-replica-period", "1");
        let _proxy = archiving(&master, &format!("{}{times}", bucket.settings()));
        let batch = |_| (0..sets).map(|_| set_json(fastrand::usize(..1_000_000))).collect();
        // Upkeep reaches its steady rate only after half an hour.
        write_at_pace(&master, seconds / 2, interval, batch);
        bucket.front.reset_traffic();
        let start = Instant::now();
        write_at_pace(&master, seconds, interval, batch);
        let factor = SECONDS_PER_MONTH / (start.elapsed() * SPEED).as_secs_f64();
        let traffic = bucket.front.traffic();
        let figures = [
            ("writes", Unit::Count, traffic.writes),
            ("listings", Unit::Count, traffic.lists),
            ("reads", Unit::Count, traffic.reads),
            ("deletions", Unit::Count, traffic.deletes),
            ("uploaded", Unit::Bytes, traffic.bytes_up),
            ("downloaded", Unit::Bytes, traffic.bytes_down),
        ];
        figures.map(|(what, unit, count)| {
            Row::new(format!("A month of {name}: {what}"), unit, (count as f64 * factor).round())
        })
    };
    thread::scope(|scope| {
        let masters = [("an idle master", 0), ("100 SETs of JSON a second", 100)];
        let months = masters.map(|(name, sets)| scope.spawn(move || month(name, sets)));
        months.into_iter().flat_map(|month| month.join().expect("a month")).collect()
    })
}
