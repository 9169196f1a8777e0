//! Read-only, drain, shutdown, and the import of a dead ingester's folder.

use logboom_member::{Command, offline};
use logboom_model::topology::{Role, State};
use logboom_sim::{Crash, Shape};

use crate::stage::{THREE, scenario, sleep};

#[test]
fn a_read_only_member_takes_nothing_keeps_all_and_remembers_across_a_restart() {
    scenario(THREE, "", async |stage| {
        stage.fill_days(1).await?;
        for name in ["i0", "s0"] {
            stage.admin("s2", Some(name), Command::SetState(State::ReadOnly)).await?;
            stage.crash(name, Crash::PowerLoss);
            stage.boot(name).await?;
        }
        // The power loss took its note that the first line is on the stores.
        stage.flush().await?;
        stage.write("i0", "passed on").await?;
        assert_eq!(stage.report("i0").await?.held_bytes, 0);
        stage.flush().await?;
        sleep(30).await;
        assert_eq!(stage.files("s0", ".seg").len(), 1);

        stage.admin("s0", None, Command::SetState(State::Active)).await?;
        stage.until_replicated(2).await
    });
}

#[test]
fn a_drain_waits_for_somewhere_to_go_and_can_be_undone() {
    scenario(THREE, "", async |stage| {
        let want = stage.fill_days(4).await?;
        stage.admin("i0", Some("s0"), Command::SetState(State::Draining)).await?;
        sleep(40).await;
        let report = stage.report("s0").await?;
        assert!(!report.drained && stage.files("s0", ".seg").len() == 4, "two stores cannot hold three copies");

        stage.boot(&stage.add(Role::Store)).await?;
        stage.until_drained("s0").await?;
        assert!(stage.files("s0", ".seg").is_empty() && stage.copies()?.values().all(|stores| stores.len() == 3));

        stage.admin("i0", Some("s0"), Command::SetState(State::Active)).await?;
        stage.until_true("it has its share again", async || Ok(!stage.files("s0", ".seg").is_empty())).await?;
        stage.until_replicated(4).await?;
        assert_eq!(stage.lines("s0").await?, want);
        Ok(())
    });
}

#[test]
fn a_raised_factor_is_counted_on_only_once_old_lines_have_their_copies_and_a_lowered_one_frees_them() {
    scenario(Shape { copies: 1, ..THREE }, "store: {repairRate: 100}", async |stage| {
        let want = stage.fill_days(6).await?;
        stage.edit_topology(|topology| topology.replication_factor = 3);
        sleep(4).await;
        stage.crash("s0", Crash::Kill);
        assert_eq!(stage.report("s1").await?.writing_factor, 3);
        assert!(stage.lines("i0").await.unwrap_err().message.contains("s0"), "some lines may be only there");

        stage.boot("s0").await?;
        stage.until_true("all are assured", async || Ok(stage.assured_factor().await? == 3)).await?;
        ["s0", "i0"].iter().for_each(|name| stage.crash(name, Crash::Kill));
        assert_eq!(stage.lines("i1").await?, want);

        stage.edit_topology(|topology| topology.replication_factor = 1);
        sleep(30).await;
        assert_eq!(stage.report("i1").await?.writing_factor, 3, "i0 still counts on three");
        for name in ["s0", "i0"] {
            stage.boot(name).await?;
        }
        stage.until_replicated(6).await?;
        assert_eq!(stage.lines("i1").await?, want);
        Ok(())
    });
}

#[test]
fn a_batch_that_cannot_be_read_does_not_hold_up_a_drain() {
    scenario(Shape { ingesters: 2, stores: 1, copies: 1 }, "", async |stage| {
        stage.write("i1", "lost").await?;
        stage.disk("i1").flip_bit(&stage.files("i1", ".log")[0], 14 * 8);
        stage.set_state("i1", State::Draining);
        stage.until_drained("i1").await?;
        assert_eq!(stage.metric("i1", "logboom_ingester_damage_total"), 1);
        Ok(())
    });
}

#[test]
fn drained_members_are_not_missed() {
    scenario(Shape { ingesters: 4, stores: 4, copies: 3 }, "", async |stage| {
        let want = [stage.fill_days(4).await?, vec!["unflushed".into()]].concat();
        stage.write("i3", "unflushed").await?;
        for name in ["i3", "s3"] {
            stage.set_state(name, State::Draining);
            stage.until_drained(name).await?;
        }
        sleep(2).await;
        ["i3", "s3", "i0", "s0"].iter().for_each(|name| stage.crash(name, Crash::Wipe));
        assert_eq!(stage.lines("s1").await?, want);
        Ok(stage.write("s1", "after").await?)
    });
}

#[test]
fn the_topologys_state_cannot_be_lifted_by_an_administrator() {
    scenario(THREE, "", async |stage| {
        stage.set_state("s0", State::ReadOnly);
        sleep(3).await;
        let error = stage.admin("s0", None, Command::SetState(State::Active)).await.unwrap_err();
        assert!(error.message.contains("the topology says so"), "{error}");
        Ok(())
    });
}

#[test]
fn a_shutdown_flushes_first_and_is_refused_if_it_cannot() {
    scenario(THREE, "", async |stage| {
        stage.write("i0", "line").await?;
        ["s0", "s1"].iter().for_each(|name| stage.crash(name, Crash::Kill));
        sleep(2).await;
        assert!(
            stage
                .admin("i1", Some("i0"), Command::Shutdown)
                .await
                .unwrap_err()
                .message
                .contains("nothing can be flushed")
        );
        assert_eq!(stage.report("i0").await?.state, State::Active);

        stage.boot("s0").await?;
        stage.admin("i1", Some("i0"), Command::Shutdown).await?;
        assert_eq!(stage.copies()?.len(), 1);
        stage.member("i0").unwrap().exit_requested().await;
        Ok(())
    });
}

#[test]
fn importing_a_dead_ingesters_folder_brings_back_what_only_it_had_and_doubles_nothing() {
    scenario(THREE, "", async |stage| {
        let stores = ["s0", "s1", "s2"];
        stores.iter().for_each(|name| stage.crash(name, Crash::Kill));
        stage.write("i0", "line").await?;
        stage.until_logged("i0", 1).await?;
        stage.crash("i0", Crash::Kill);
        let folder = stage.disk("i0");
        let records: Vec<_> = offline::remains(&folder)?.records.collect::<Result<_, _>>()?;
        ["i0", "i1", "i2"].iter().for_each(|name| stage.crash(name, Crash::Wipe));
        for name in stage.names(None) {
            stage.boot(&name).await?;
        }
        stage.until_whole().await?;
        assert!(stage.lines("s0").await?.is_empty());

        for via in ["s0", "i1"] {
            for record in records.clone() {
                stage.request(via, |member| async move { member.import(record).await }).await?;
            }
            assert_eq!(stage.lines("s0").await?, ["line"]);
            stage.flush().await?;
        }
        assert!(stage.request("i0", |member| async move { member.import(b"nonsense").await }).await.is_err());
        stage.until_replicated(1).await
    });
}
