//! What `upstream.compression` saves on the link between two proxies, and what it costs each of them.

use crate::cpu::CpuClock;
use crate::figure::Figure;
use crate::json::json_value;
use crate::options::{runs, scaled};
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::servers::{Server, encode};
use crate::setup::master;

const VALUES: usize = 500_000;
const PIPELINE: usize = 32;

struct Cost {
    sender: f64,
    receiver: f64,
    /// Zero on a plain link.
    wire: f64,
    plain: f64,
}

pub fn between_proxies() -> Vec<Row> {
    let commands: Vec<_> =
        (0..scaled(VALUES)).map(|n| encode(&["SET", &format!("user:{n}"), &json_value(n)])).collect();
    let turns: Vec<_> = (0..runs()).map(|_| ["none", "zstd"].map(|setting| transfer(&commands, setting))).collect();
    let mut rows = Vec::new();
    for (part, name) in ["stream", "snapshot"].into_iter().enumerate() {
        let row = |title: &str, unit, of_plain: fn(&Cost) -> f64, of_zstd: fn(&Cost) -> f64| {
            let plain = Figure::from_iter(turns.iter().map(|[plain, _]| of_plain(&plain[part])));
            let zstd = Figure::from_iter(turns.iter().map(|[_, zstd]| of_zstd(&zstd[part])));
            let title = format!("Compressed {name} of {} JSON values, {title}", commands.len());
            Row::new(title, unit, zstd).other("plain", plain).ratio_to(Base::Other)
        };
        rows.extend([
            row("bytes on the wire", Unit::Bytes, |cost| cost.plain, |cost| cost.wire).ratio_at_most(Base::Other, 0.33),
            row("sender's CPU", Unit::Seconds, |cost| cost.sender, |cost| cost.sender),
            row("receiver's CPU", Unit::Seconds, |cost| cost.receiver, |cost| cost.receiver),
        ]);
    }
    rows
}

/// The commands as a stream to one second tier, and then their snapshot to another.
fn transfer(commands: &[Vec<u8>], setting: &str) -> [Cost; 2] {
    let master = master();
    let first = Proxy::synced(&master, "");
    let config = format!("upstream.compression = '{setting}'");
    let cost = |second: &Proxy, sender: CpuClock, receiver: CpuClock| Cost {
        sender: sender.seconds(),
        receiver: receiver.seconds(),
        wire: second.metric("compression_wire_bytes_total", ""),
        plain: second.metric("upstream_received_bytes_total", ""),
    };

    let second = Proxy::behind(first.port(), &config).wait_synced();
    let [sender, receiver] = [&first, &second].map(|proxy| CpuClock::start(proxy.process()));
    write(&master, commands);
    [&first, &second].into_iter().for_each(|proxy| proxy.wait_written(master.offset()));
    let stream = cost(&second, sender, receiver);

    drop(second);
    first.refresh();
    let sender = CpuClock::start(first.process());
    let second = Proxy::behind(first.port(), &config).wait_synced();
    [stream, cost(&second, sender, CpuClock::from_birth(second.process()))]
}

fn write(master: &Server, commands: &[Vec<u8>]) {
    let mut client = master.client();
    for batch in commands.chunks(PIPELINE) {
        client.pipeline(batch).expect("write to the master");
    }
}
