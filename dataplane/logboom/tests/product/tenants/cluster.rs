//! What must hold for a tenant across members.

use std::collections::BTreeSet;

use anyhow::ensure;
use logboom_harness::{Cluster, Member, Shape, wait_for};
use logboom_model::topology::Role;

use super::{change, discarded, held, now, plainly, push, push_at, statistics, status, until_status};
use crate::http::{SECOND, refused, text};
use crate::program::{BINARY, settings};

pub async fn start(shape: Shape, yaml: &str) -> Cluster {
    Cluster::start(BINARY, shape, &settings(&plainly(yaml))).await.unwrap()
}

#[tokio::test]
async fn members_share_a_tenants_rate_and_its_active_streams() {
    let yaml = "tenants: {slow: {ingestRate: 10, ingestBurst: 50k}, narrow: {maxActiveStreams: 2}}";
    let cluster = start(Shape::THREE_AND_THREE, yaml).await;
    let nodes = cluster.members();
    assert_eq!(status(push(&nodes[0], "slow", &[("app=x", &"x".repeat(990_000))])).await, 204);
    for node in &nodes {
        // These cost too little to use up a burst of their own.
        until_status(429, || push(node, "slow", &[("app=x", "")])).await;
    }

    for (at, node) in nodes.iter().enumerate() {
        assert_eq!(status(push(node, "narrow", &[("app=shared", "x")])).await, 204);
        let own = status(push(node, "narrow", &[(&format!("app={at}"), "x")])).await;
        assert_eq!(own, if at == 0 { 204 } else { 429 }, "on {}", node.name());
    }
    assert_eq!(statistics(&nodes[5], "narrow").await.active_streams, 2);
}

#[tokio::test]
async fn one_replica_is_elected_for_all_members_until_it_falls_silent() {
    let ha = |timeout| format!("limits: {{haDeduplication: true, maxHaClusters: 2, haFailoverTimeout: {timeout}}}");
    let cluster = start(Shape::THREE_AND_THREE, &ha("1h")).await;
    let nodes = cluster.members();
    let (one, two) = ("app=x cluster=eu __replica__=one", "app=x cluster=eu __replica__=two");
    assert_eq!(status(push(&nodes[0], "a", &[(one, "first")])).await, 204);
    for node in &nodes {
        assert_eq!(status(push(node, "a", &[(two, "copy")])).await, 202, "on {}", node.name());
    }
    let mixed =
        [(two, "copy"), (one, "second"), ("app=x cluster=us __replica__=two", "us"), ("app=x cluster=eu", "lone")];
    assert_eq!(status(push(&nodes[4], "a", &mixed)).await, 204);
    let third = push(&nodes[1], "a", &[("app=x cluster=asia __replica__=one", "x")]);
    refused(third, 400, "1 past the 2 active HA clusters (limits.maxHaClusters; the first is asia)").await;
    let want =
        ["app=x cluster=eu: first", "app=x cluster=eu: second", "app=x cluster=us: us", "app=x cluster=eu: lone"];
    assert_eq!(held(&nodes[2], "a").await, want);
    assert_eq!(discarded(&nodes[2], "a").await, ["ha_standby=7", "too_many_ha_clusters=1"]);
    assert_eq!(statistics(&nodes[2], "a").await.ha_clusters["eu"], "one");

    change(&cluster, "b", &ha("2s")).await;
    let first = push(&nodes[0], "b", &[(one, "before")]);
    assert_eq!(status(first.try_clone().unwrap()).await, 204);
    until_status(204, || push(&nodes[3], "b", &[(two, "after")])).await;
    assert_eq!(statistics(&nodes[1], "b").await.ha_clusters["eu"], "two");
    assert!(matches!(status(first).await, 202 | 204), "a retry from before the failover");
    assert_eq!(held(&nodes[1], "b").await, ["app=x cluster=eu: before", "app=x cluster=eu: after"]);
}

/// The members of a tier that hold any lines.
async fn holders(cluster: &Cluster, role: Role) -> BTreeSet<String> {
    let mut holders = BTreeSet::new();
    for node in cluster.tier(role) {
        let is_idle = match role {
            Role::Ingester => text(node.get("/metrics")).await.contains("logboom_ingester_sync_seconds_count 0\n"),
            Role::Store => node.report().await.unwrap().held_bytes == 0,
        };
        holders.extend((!is_idle).then(|| node.name().to_owned()));
    }
    holders
}

#[tokio::test]
async fn a_tenant_keeps_to_its_shard_and_a_change_of_its_size_hides_nothing() {
    let sized = |size| {
        format!("store: {{repairInterval: 200ms}}, limits: {{ingesterShardSize: {size}, storeShardSize: {size}}}")
    };
    let cluster = start(Shape { ingesters: 3, stores: 3, copies: 1 }, &sized(1)).await;
    let (nodes, mut day) = (cluster.members(), 0);
    let mut write = async |node: &Member| {
        day += 1;
        let entries = [("app=x", now() - day * 86_400 * SECOND, "line")];
        assert_eq!(status(push_at(node, "a", &entries)).await, 204);
        day as usize
    };
    for (size, want) in [(1, 1..=1), (3, 2..=3), (1, 1..=1)] {
        change(&cluster, "a", &sized(size)).await;
        let mut written = 0;
        for node in nodes.iter().chain(&nodes) {
            written = write(node).await;
        }
        if written == 2 * nodes.len() {
            assert_eq!(holders(&cluster, Role::Ingester).await.len(), 1);
        }
        nodes[0].admin("flush").await.unwrap();
        let moved = wait_for("the segments to be within the shard", || async {
            assert_eq!(held(&nodes[4], "a").await.len(), written);
            let stores = holders(&cluster, Role::Store).await;
            ensure!(want.contains(&stores.len()), "they are on {stores:?}");
            Ok(())
        });
        moved.await.unwrap();
    }
    assert_eq!(holders(&cluster, Role::Ingester).await.len(), 3);
}

#[tokio::test]
async fn a_shard_moves_to_span_the_zones() {
    let yaml = "store: {repairInterval: 200ms}, limits: {storeShardSize: 2}";
    let cluster = start(Shape { ingesters: 2, stores: 3, copies: 2 }, yaml).await;
    let node = cluster.member("ingester-0");
    assert_eq!(status(push(&node, "a", &[("app=x", "line")])).await, 204);
    node.admin("flush").await.unwrap();
    let two_stores_other_than = async |others: &BTreeSet<String>| {
        let settled = wait_for("two stores to hold the line", || async {
            let stores = holders(&cluster, Role::Store).await;
            ensure!(stores.len() == 2 && stores != *others, "it is on {stores:?}");
            Ok(stores)
        });
        settled.await.unwrap()
    };
    let first = two_stores_other_than(&BTreeSet::new()).await;

    let zone = |name: &String| if first.contains(name) { "east" } else { "west" };
    cluster
        .edit_topology(|topology| topology.members.iter_mut().for_each(|it| it.zone = zone(&it.name).into()))
        .unwrap();
    let second = two_stores_other_than(&first).await;
    assert_eq!(BTreeSet::from_iter(second.iter().map(zone)), BTreeSet::from(["east", "west"]));
    assert_eq!(held(&node, "a").await, ["app=x: line"]);
}
