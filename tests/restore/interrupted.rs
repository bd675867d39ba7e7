//! A restore that is killed or gets stuck leaves the master safe, and can be run again.

use std::os::unix::fs::PermissionsExt;

use super::*;

#[test]
fn a_killed_restore_is_finished_by_the_next_run() {
    let mut site = Site::start(&["masterauth original"], "downstream.password = 's3cret'", &["masterauth s3cret"]);
    let relay = Relay::start(site.proxy.port());
    site.crash_after(4 * MIB);
    let before = settings(&site.master);

    // Once in the snapshot, and once in the replay.
    for bytes in [10_000, 2 * MIB as u64] {
        relay.stop_after(bytes);
        let log = site.proxy.dir().join("restore.log");
        let _ = fs::remove_file(&log);
        let _killed = site.spawn_restore(&["--proxy-address", &relay.address()]);
        relay.wait_stopped();
        wait_until("the restore to show progress", || read_log(&log).contains(" of "));
    }
    assert_ne!(settings(&site.master), before);
    assert_eq!(fs::metadata(site.journal()).unwrap().permissions().mode() & 0o777, 0o600);

    // The master catches up unattended, and must not be wiped or promoted by anything else.
    relay.resume();
    wait_eq("the master's offset", site.proxy.offset(), || site.master.offset());
    let outcome = succeeds(site.restore(&[]));
    assert!(outcome.stderr.contains("finishes an interrupted restore"), "{outcome:?}");
    assert_eq!(settings(&site.master), before);
    site.assert_restored();
}

#[test]
fn a_restore_killed_after_the_promotion_only_puts_the_settings_back() {
    let mut site = Site::start(&[], "downstream.password = 's3cret'", &["masterauth s3cret"]);
    site.crash_after(MIB);
    let before = settings(&site.master);
    let relay = Relay::start(site.proxy.port());
    relay.stop_after(1_000);
    let restore = site.spawn_restore(&["--proxy-address", &relay.address()]);
    relay.wait_stopped();
    drop(restore);
    relay.resume();
    wait_eq("the master's offset", site.proxy.offset(), || site.master.offset());
    site.master.promote();
    site.master.run(&["SET", "after-the-promotion", "1"]);
    site.digest = site.master.digest();

    let outcome = succeeds(site.restore(&[]));
    assert!(outcome.stdout.starts_with("Finished an interrupted restore"), "{outcome:?}");
    assert_eq!(settings(&site.master), before);
    site.assert_restored();
}

#[test]
fn a_master_that_cannot_reach_the_proxy_is_left_as_found() {
    let mut site = Site::start(&[], "downstream.password = 's3cret'", &["masterauth s3cret"]);
    site.crash_after(MIB);
    site.master.run(&["SET", "written-since", "1"]);
    let before = settings(&site.master);
    let relay = Relay::start(site.proxy.port());
    relay.refuse();
    let outcome = site.restore(&["--proxy-address", &relay.address(), "--timeout", "2"]);
    fails_with(outcome, "check --proxy-address");
    assert_eq!(settings(&site.master), before);
    site.assert_untouched(1);
}

#[test]
fn a_master_that_stalls_halfway_is_not_promoted() {
    let mut site = Site::plain();
    site.crash_after(4 * MIB);
    let relay = Relay::start(site.proxy.port());
    relay.stop_after(2 * MIB as u64);
    let restore = site.spawn_restore(&["--proxy-address", &relay.address()]);
    relay.wait_stopped();
    site.master.wait_link_up();
    drop(restore);

    fails_with(site.restore(&["--timeout", "1"]), "do not promote the master");
    assert_eq!(site.master.info().text("role"), "slave");
    succeeds(site.restore(&["--proxy-address", &site.proxy.address()]));
    site.assert_restored();
}
