//! Against a real S3 server: a bucket that hangs costs the stream nothing, and each refusal is told apart.

use super::*;

#[test]
#[ignore = "slow"]
fn a_hung_bucket_holds_back_no_replica_and_fills_no_disk() {
    let Some(bucket) = Bucket::start() else { return };
    let settings = bucket.settings() + "archive.interval = '50ms'\nstorage.backlog_size = '4MiB'";
    let scene = Scene::start(&settings);
    let before = written(&scene.master, &scene.proxy);
    bucket.front.fail(BucketFault::Hung);
    for _ in 0..16 {
        scene.master.populate(2, 1 << 20);
        converged(&scene.master, [&scene.replica]);
    }
    wait_for("the disk to be within its budget", || {
        let sizes = scene.proxy.files("").into_iter().filter_map(|path| Some(path.metadata().ok()?.len()));
        let used: u64 = sizes.sum();
        if used < 6 << 20 { Ok(()) } else { Err(used) }
    });
    assert_eq!(scene.full_syncs(), (1, 1));
    assert_eq!(scene.proxy.count("archive_offset_bytes").to_string(), before.offset);
    wait_until("the lag to show", || scene.proxy.metric("archive_lag_seconds") > 1.0);

    bucket.front.mend();
    wait_archived(&scene.master, &scene.proxy);
    let reader = Proxy::new(1, &bucket.settings());
    assert_eq!(exported_digest(&scene.master, &reader, &["--from-archive"]), scene.master.digest());
    assert_eq!(exported_digest(&scene.master, &reader, &["--from-archive", "--offset", &before.offset]), before.digest);
}

#[test]
#[ignore = "slow"]
fn a_wrong_key_a_missing_bucket_and_a_missing_right_are_told_apart_with_no_secret() {
    let Some(bucket) = Bucket::start() else { return };
    succeeds(Proxy::new(1, &bucket.settings()).run(&["check"]));
    assert_eq!(bucket.objects(), []);

    let all = ["s3:ListBucket", "s3:PutObject", "s3:GetObject", "s3:DeleteObject"];
    let without = |action| bucket.keys_allowed(&Vec::from_iter(all.into_iter().filter(|&other| other != action)));
    let master = Server::start(QUIET);
    let (present, absent) = (bucket.settings(), bucket.settings_for("s3://missing/redis"));
    let cases = [
        (
            Keys { secret: "a-wrong-secret".into(), ..Keys::root() },
            &present,
            "does not accept the key",
            Some("wrong_key"),
        ),
        (Keys { id: "a-wrong-id".into(), ..Keys::root() }, &present, "does not accept the key", None),
        (Keys::root(), &absent, "does not exist", Some("missing_bucket")),
        (without(all[0]), &present, "lacks the right to list", None),
        (without(all[1]), &present, "lacks the right to write", Some("missing_right")),
        (without(all[2]), &present, "lacks the right to read", None),
        (without(all[3]), &present, "lacks the right to delete", None),
    ];
    for (keys, settings, words, cause) in cases {
        let mut proxy = Proxy::new(master.port(), &format!("{settings}log.level = 'trace'"));
        proxy.use_keys(&keys);
        succeeds(proxy.run(&["check", "--offline"]));
        let mut said = format!("{:?}", fails_with(proxy.run(&["check"]), words));
        if let Some(cause) = cause {
            proxy.restart();
            proxy.wait_status("/archive/last_error/cause", cause);
            assert_eq!(proxy.status("/archive/state"), "failing");
            proxy.wait_log(&["the archive is failing", words]);
            said += &(proxy.status("").to_string() + &proxy.log());
        }
        for secret in [Some(keys.secret), keys.token].into_iter().flatten() {
            assert!(!said.contains(&secret), "{said}");
        }
    }

    for setting in ["archive.url = 's3://id:hunter2@bucket'", "archive.endpoint = 'http://id:hunter2@127.0.0.1'"] {
        let outcome = Proxy::new(1, setting).run(&["check", "--offline"]);
        assert!(outcome.code == Some(64) && !outcome.stderr.contains("hunter2"), "{outcome:?}");
    }
}

#[test]
fn a_plain_http_endpoint_needs_no_certificate_authorities() {
    let Some(bucket) = Bucket::start() else { return };
    let mut proxy = Proxy::new(1, &bucket.settings());
    proxy.env("SSL_CERT_FILE", proxy.write_file("none.pem", ""));
    proxy.env("SSL_CERT_DIR", proxy.dir().join("none"));
    succeeds(proxy.run(&["check"]));
}

#[test]
fn an_older_snapshot_costs_a_restore_no_further_download() {
    let Some(bucket) = Bucket::start() else { return };
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), &(bucket.settings() + "archive.interval = '50ms'"));
    // These keys have no deadlines, which `compact` would refuse before Redis 7.
    master.populate(10, 100);
    wait_archived(&master, &proxy);
    drop(proxy);
    let reader = Proxy::new(1, &bucket.settings());
    let downloads = || {
        bucket.front.reset_traffic();
        assert_eq!(exported_digest(&master, &reader, &["--from-archive"]), master.digest());
        let dir = TempDir::new().unwrap();
        succeeds(with_helper(&reader, &master, &["prepare", "--dir", dir.path().to_str().unwrap()]));
        bucket.front.requests().iter().filter(|line| line.starts_with("GET") && line.contains("/snapshot-")).count()
    };
    let with_one = downloads();
    let compacted = succeeds(with_helper(&reader, &master, &["archive", "compact"]));
    assert!(compacted.stdout.contains("uploaded") && with_one > 0, "{compacted:?}");
    assert_eq!(downloads(), with_one);
}

#[test]
fn a_refusal_of_the_snapshot_before_a_damaged_one_is_the_cause_that_is_named() {
    let Some(bucket) = Bucket::start() else { return };
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), &(bucket.settings() + "archive.interval = '50ms'"));
    let mut reader = Proxy::new(1, &bucket.settings());
    for _ in 0..2 {
        master.run(&["INCR", "writes"]);
        wait_archived(&master, &proxy);
        succeeds(with_helper(&reader, &master, &["archive", "compact"]));
    }
    drop(proxy);
    let snapshots = Vec::from_iter(bucket.objects().into_iter().filter(|object| object.key.contains("/snapshot-")));
    let [_, refused, damaged] = &snapshots[..] else { panic!("{snapshots:?}") };
    bucket.put(&damaged.key, b"damaged");
    let policy = serde_json::json!({ "Version": "2012-10-17", "Statement": [
        { "Effect": "Allow", "Action": "s3:*", "Resource": "arn:aws:s3:::*" },
        { "Effect": "Deny", "Action": "s3:GetObject", "Resource": format!("arn:aws:s3:::*/{}", refused.key) },
    ]});
    reader.use_keys(&bucket.keys_with_policy(&policy.to_string()));
    fails_with(reader.run(&["export", "--from-archive", "--output", "refused.aof"]), "lacks the right to read");
}
