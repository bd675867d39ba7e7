//! A restore leaves no file behind that would take the master back to the snapshot at its next restart.

use super::*;

#[test]
fn a_master_that_keeps_nothing_on_disk_is_held_again_and_no_later_write_is_lost() {
    let mut site = Site::plain();
    site.crash_after(10_000);
    succeeds(site.restore(&[]));
    site.assert_restored();
    assert!(!site.master.dir().join("dump.rdb").exists());

    // Too little for the guard to mind, had the master come back with the snapshot.
    site.master.run(&["SET", "later", "1"]);
    converged(&site.master, [&site.replica]);
    site.digest = site.master.digest();
    site.master.restart();
    site.assert_untouched(0);
}

#[test]
fn a_master_that_persists_restarts_with_all_that_was_restored() {
    for persistence in ["3600 1", "aof"] {
        let mut site = Site::plain();
        site.proxy.wait_status("/guard/last_keys", site.master.keys());
        site.write(100_000);
        converged(&site.master, [&site.replica]);
        site.digest = site.master.digest();
        site.master.kill();
        let _ = fs::remove_file(site.master.dir().join("dump.rdb"));
        let saves = format!("save {persistence}");
        site.master.restart_with(&[if persistence == "aof" { "appendonly yes\nappendfsync always" } else { &saves }]);
        site.proxy.wait_link("holding");

        let outcome = succeeds(site.restore(&[]));
        assert!(!outcome.stderr.contains("RDB file"), "{outcome:?}");
        wait_until("the AOF's rewrite", || {
            let info = site.master.info();
            info.number("aof_rewrite_in_progress") + info.number("aof_rewrite_scheduled") == 0
        });
        site.master.restart();
        assert_eq!(site.master.digest(), site.digest, "{persistence}");
    }
}

#[test]
fn a_master_that_hides_config_gets_a_warning_about_the_file() {
    let mut site = Site::start(&["rename-command CONFIG ''"], "", &[]);
    site.crash_after(10_000);
    let outcome = succeeds(site.restore(&[]));
    assert!(outcome.stderr.contains("delete that file"), "{outcome:?}");
    site.assert_restored();
}

#[test]
fn a_restore_ends_only_when_a_slow_rewrite_of_the_aof_has() {
    let mut master = Server::start(QUIET);
    master.populate(200, 10);
    let proxy = Proxy::synced(master.port(), "guard.mode = 'hold'");
    let digest = master.digest();
    master.restart_with(&["appendonly yes", "rdb-key-save-delay 10000"]);
    proxy.wait_link("holding");
    assert_eq!(proxy.run(&["restore", "--yes"]).code, Some(0));
    master.restart_with(&["appendonly yes"]);
    assert_eq!(master.digest(), digest);
}
