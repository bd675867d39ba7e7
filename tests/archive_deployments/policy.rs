//! The bucket policy that the guide gives is enough, and has no right to spare.

use super::*;

fn policy_of_the_guide() -> &'static str {
    let guide = include_str!("../../docs/guides/archive.md");
    guide.split_once("```json\n").and_then(|(_, rest)| rest.split_once("```")).expect("a block of JSON").0
}

#[test]
#[ignore = "slow"]
fn the_guides_policy_is_the_smallest_that_works() {
    let Some(bucket) = Bucket::start() else { return };
    let policy = policy_of_the_guide();
    let master = Server::start(&[]);
    master.populate(100, 100);
    let mut proxy = Proxy::new(master.port(), &bucket.settings());
    for (action, right) in
        [("ListBucket", "list"), ("GetObject", "read"), ("PutObject", "write"), ("DeleteObject", "delete")]
    {
        // A statement needs an action of the same kind, so a harmless one takes its place.
        let harmless = if right == "list" { "GetBucketPolicy" } else { "GetObjectTagging" };
        proxy.use_keys(&bucket.keys_with_policy(&policy.replace(action, harmless)));
        let outcome = proxy.run(&["check"]);
        assert!(outcome.code == Some(1) && outcome.stderr.contains(&format!("right to {right}")), "{outcome:?}");
    }

    proxy.use_keys(&bucket.keys_with_policy(policy));
    output_of(proxy.command(&["check"])).expect("check");
    proxy.restart();
    proxy.wait_status("/archive/state", "current");
    master.run(&["SET", "later", "1"]);
    proxy.wait_caught_up(&master);
    proxy.wait_status("/archive/behind_bytes", 0);

    let mut elsewhere = Elsewhere::new(&bucket);
    elsewhere.commands.use_keys(&bucket.keys_allowed(&["s3:ListBucket", "s3:GetObject"]));
    assert_eq!(elsewhere.restore(&[]).expect("restore").digest(), master.digest());
}
