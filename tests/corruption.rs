//! A flipped byte in any file is caught before it is served, counted, and healed.
//! `psync-proxy verify` finds it offline.

use std::path::PathBuf;
use std::process::Command;

use crate::harness::*;

/// A backlog of three segments, nearly all out of memory, and a replica asleep at its start.
/// Every value has a key of its own, so a wrong byte that got through would show in a digest.
fn filled() -> (Scene, Server) {
    let scene = Scene::start("storage = { backlog_size = '16MiB', memory = '256KiB' }");
    let mut sleeper = scene.join();
    sleeper.shutdown();
    // In steps that the disk keeps up with.
    for _ in 0..25 {
        scene.master.populate(10, 10_000);
        scene.proxy.wait_caught_up(&scene.master);
        wait_written(&scene.proxy);
    }
    scene.write_and_converge();
    wait_written(&scene.proxy);
    (scene, sleeper)
}

fn snapshot(proxy: &Proxy) -> PathBuf {
    proxy.files(".rdb").remove(0)
}

fn segment(proxy: &Proxy) -> PathBuf {
    proxy.files(".log").remove(1)
}

#[derive(PartialEq)]
enum While {
    Running,
    Stopped,
}

/// Flips a byte, has a sleeper and a newcomer read everything, and returns the master's full syncs.
#[track_caller]
fn heals(file: fn(&Proxy) -> PathBuf, when: While) -> u64 {
    let (mut scene, mut sleeper) = filled();
    if when == While::Stopped {
        scene.proxy.terminate();
    }
    flip_middle_byte(&file(&scene.proxy));
    if when == While::Stopped {
        scene.proxy.restart();
        // Inherited files are checked even if nobody asks for them.
        wait_until("the damage to be found", || scene.proxy.count("storage_corruptions_total") > 0);
    }
    sleeper.restart();
    converged(&scene.master, [&sleeper]);
    scene.join();
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("storage_corruptions_total"), 1);
    assert_eq!(full_syncs_taken(&scene.replica), 1);

    scene.proxy.terminate();
    let verify = scene.proxy.run(&["verify"]);
    assert_eq!(verify.code, Some(0), "not healed: {verify:?}");
    scene.master.sync_full() - 1
}

#[test]
fn snapshot_that_rots_under_a_running_proxy_is_fetched_again() {
    assert_eq!(heals(snapshot, While::Running), 1);
}

#[test]
fn segment_that_rots_under_a_running_proxy_is_never_served() {
    assert_eq!(heals(segment, While::Running), 1);
}

#[test]
fn inherited_snapshot_with_a_flipped_byte_is_fetched_again() {
    assert_eq!(heals(snapshot, While::Stopped), 1);
}

#[test]
fn inherited_segment_with_a_flipped_byte_is_never_served() {
    assert_eq!(heals(segment, While::Stopped), 1);
}

#[test]
fn flipped_byte_in_the_checksums_of_a_snapshot_is_caught() {
    assert_eq!(heals(|proxy| index_of(&snapshot(proxy)), While::Stopped), 1);
}

#[test]
fn flipped_byte_in_the_checksums_of_a_segment_is_caught() {
    assert_eq!(heals(|proxy| index_of(&segment(proxy)), While::Stopped), 1);
}

#[test]
fn flipped_byte_in_either_manifest_costs_no_full_sync() {
    assert_eq!(heals(|proxy| proxy.data_dir().join("manifest"), While::Stopped), 0);
    assert_eq!(heals(|proxy| proxy.data_dir().join("manifest.copy"), While::Stopped), 0);
}

#[test]
fn verify_names_a_flipped_byte_in_any_file_and_changes_nothing() {
    let (mut scene, _) = filled();
    scene.proxy.terminate();
    let (proxy, before) = (&scene.proxy, contents(&scene.proxy.data_dir()));
    let sound = proxy.run(&["verify"]);
    assert_eq!(sound.code, Some(0), "{sound:?}");

    let files: Vec<_> = before.iter().filter(|(_, bytes)| !bytes.is_empty()).collect();
    assert!(files.len() >= 10, "manifests, a snapshot and segments, with their checksums");
    for (path, bytes) in files {
        for at in [0, bytes.len() / 2, bytes.len() - 1] {
            flip_byte(path, at as u64);
            let found = proxy.run(&["verify"]);
            flip_byte(path, at as u64);
            let name = path.file_stem().unwrap().to_str().unwrap();
            assert_eq!(found.code, Some(1), "byte {at} of {path:?}: {found:?}");
            assert!((found.stdout + &found.stderr).contains(name), "{path:?} is not named");
        }
    }
    assert!(contents(&proxy.data_dir()) == before, "verify changed the directory");
}

#[test]
fn verify_draws_a_progress_bar_on_a_terminal_only() {
    const ON_A_TERMINAL: &str = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
    let (mut scene, _) = filled();
    scene.proxy.terminate();
    let mut command = Command::new("python3");
    command.args(["-c", ON_A_TERMINAL, PROXY_BINARY, "verify", "--data-dir"]);
    let drawn = Outcome::of(command.arg(scene.proxy.data_dir()).env("TERM", "xterm"));
    assert_eq!(drawn.code, Some(0), "{drawn:?}");
    // A bar is redrawn by erasing its line.
    assert!(drawn.stdout.contains("\x1b[2K"), "{drawn:?}");

    let piped = scene.proxy.run(&["verify"]);
    assert_eq!(piped.code, Some(0), "{piped:?}");
    assert!(!(piped.stdout + &piped.stderr).contains('\x1b'));
}
