//! The members of a Cluster, as `CLUSTER NODES` lists them.

use super::survey::Mention;
use crate::config::Address;

/// Each line is `id ip:port@bus flags master ping pong epoch link slots...`. `teller` is the node that gave the list.
pub fn members(nodes: &str, teller: &Address) -> Vec<Mention> {
    let rows = Vec::from_iter(nodes.lines().map(|line| Vec::from_iter(line.split(' '))).filter(|row| row.len() >= 8));
    let has_flag = |row: &[&str], flag| row[2].split(',').any(|found| found == flag);
    let address = |row: &[&str]| {
        let (host, port) = row[1].split('@').next()?.rsplit_once(':')?;
        Some(match host {
            "" if has_flag(row, "myself") => teller.clone(),
            // Port 0 is never dialled.
            "" => Address { host: row[0].into(), port: 0 },
            host => teller.peer_named(host, port.parse().ok()?),
        })
    };
    let member = |row: &Vec<&str>| {
        let slots = Vec::from_iter(row[8..].iter().copied().filter(|range| !range.starts_with('['))).join(",");
        Some(Mention {
            address: address(row)?,
            is_master: Some(has_flag(row, "master")),
            master: rows.iter().find(|other| other[0] == row[3]).and_then(|master| address(master)),
            slots: (!slots.is_empty()).then_some(slots),
        })
    };
    rows.iter().filter(|row| !has_flag(row, "handshake")).filter_map(member).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_member_is_found_with_its_master_and_its_slots() {
        let nodes = "a :6379@16379 myself,master - 0 0 1 connected 0-99 200 [7->-b]\n\
                     b fd00::2:7000@17000,name slave a 0 0 1 connected\n\
                     c :0@0 slave,fail,noaddr a 0 0 1 disconnected\n\
                     d 10.0.0.4:1@2 handshake - 0 0 0 disconnected\ntorn line\n";
        let found = members(nodes, &"db:6379".parse().unwrap());
        let shown = found
            .iter()
            .map(|one| format!("{} {:?} {:?}", one.address, one.master.as_ref().map(|m| m.port), one.slots));
        let expected = ["db:6379 None Some(\"0-99,200\")", "[fd00::2]:7000 Some(6379) None", "c:0 Some(6379) None"];
        assert_eq!(Vec::from_iter(shown), expected);
    }
}
