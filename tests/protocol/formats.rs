//! Which RDB format each server writes, and whose snapshots it loads.

use std::fs;

use super::identify;
use super::servers::{RELEASES, Release, Reply, Server};

#[test]
fn the_table_of_rdb_formats_says_what_each_server_writes_and_loads() {
    let binaries = RELEASES.into_iter().filter_map(Release::binary);
    let servers: Vec<_> = binaries.map(|binary| Server::start_with(binary, &[])).collect();
    for donor in &servers {
        let donor_name = donor.binary().name();
        donor.run(&["SET", "saved by", &donor_name]);
        donor.save();
        let snapshot = fs::read(donor.dir().join("dump.rdb")).unwrap();
        let format = identify(donor).rdb_format();
        assert_eq!(String::from_utf8_lossy(&snapshot[..9]), format.to_string(), "{donor_name}");

        for loader in &servers {
            fs::write(loader.dir().join("dump.rdb"), &snapshot).unwrap();
            let reloaded = loader.client().call(&["DEBUG", "RELOAD", "NOSAVE"]);
            let loaded = loader.run(&["GET", "saved by"]) == Reply::Text(donor_name.clone());
            let pair = format!("{} given a snapshot of {donor_name}: {reloaded:?}", loader.binary().name());
            assert_eq!(identify(loader).loads_from(identify(donor), format), loaded, "{pair}");
        }
    }
}
