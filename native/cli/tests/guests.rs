//! Tests of the commands that manage grants and sign guest certificates.

use serde_json::json;
use workdir::Workdir;

mod workdir;

#[test]
fn a_grant_is_stored_replaced_listed_and_removed() {
    let workdir = Workdir::new();
    let id = workdir.json("--dir device keygen")["node_id"].as_str().unwrap().to_owned();
    assert_eq!(
        workdir.json("grant device/node.pub report firmware")["names"],
        json!(["firmware", "report"])
    );
    workdir.says("grant device/node.pub report", 0, "loses: firmware");
    workdir.says("grants", 0, &format!("{id} report\n"));
    assert_eq!(workdir.json("pins"), json!([]));
    assert_eq!(workdir.json(&format!("ungrant {id}"))["was_granted"], true);
    workdir.says("ungrant device/node.pub", 0, "has no grant, so none was removed");
    assert_eq!(workdir.json("grants"), json!([]));
}

#[test]
fn mistakes_in_a_grant_are_named() {
    let workdir = Workdir::new();
    let id = workdir.json("--dir device keygen")["node_id"].as_str().unwrap().to_owned();
    for names in ["", "'*'", "a,b", ":report"] {
        workdir.says(&format!("grant device/node.pub {names}"), 2, "<NAMES>");
    }
    workdir.says("grant device/node.key report", 1, "private key");
    workdir.says(&format!("grant {id} report"), 1, "give the key");
    workdir.says("grant data/keys/node.pub report", 0, "this node's own key");
    workdir.says("--dir data/kyes grant device/node.pub report", 0, "is it the node's key folder?");
    workdir.json("pin d@host device/node.pub");
    workdir.says("grant device/node.pub report", 0, "admits it to distribution");

    let file = workdir.path(&format!("data/keys/grants/{id}.grant"));
    std::fs::rename(&file, file.with_file_name("device.grant")).unwrap();
    workdir.says("grants", 0, &format!("counts only as {}", file.display()));
    workdir.says("doctor", 1, "counts only as");
}

#[test]
fn a_guest_stays_one_in_the_list_and_through_renewal() {
    let workdir = Workdir::new();
    let sign = "ca sign data/keys/node.pub --expires 1d --out data/keys/node.cert";
    workdir.says(sign, 2, "--name");
    workdir.says(&format!("{sign} --guest"), 0, "give --meta role=NAME");
    assert_eq!(
        workdir.json(&format!("{sign} --guest --meta role=sensor"))["kind"],
        "guest certificate"
    );
    workdir.json("ca renew data/keys/node.cert --out data/keys/node.cert");
    let inspected = &workdir.json("inspect data/keys/node.cert --ca-dir ca")[0];
    assert_eq!(
        (&inspected["kind"], &inspected["verifies"]),
        (&json!("guest certificate"), &json!(true))
    );
    workdir.says("ca list", 0, "guest@* (guest)");

    workdir.says(&format!("{sign} --name 'a@*'"), 0, "ADMITS IT TO DISTRIBUTION");
    workdir.says(
        &format!("{sign} --guest --meta role=sensor"),
        0,
        "earlier certificate admits this key to distribution",
    );
}

#[test]
fn a_guests_line_says_that_it_is_one() {
    let workdir = Workdir::new();
    workdir.json("ca issue --guest --meta role=sensor --expires 1d --out line");
    assert_eq!(workdir.json("show line")["guest"], true);
    assert_eq!(workdir.json("inspect line")[0]["kind"], "guest identity line");
    let grant = "--identity-file line grant data/keys/node.pub report";
    workdir.says(grant, 0, "only if auth_key_dir names it");
    workdir.says("ca revoke --name 'guest@*' --out revoked", 0, "over dist links and guest links");
}
