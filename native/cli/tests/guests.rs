//! Grants and guest certificates, from the command.

use desk::Desk;
use serde_json::json;

mod desk;

#[test]
fn a_grant_is_stored_replaced_listed_and_removed() {
    let desk = Desk::new();
    let id = desk.json("--dir device keygen")["node_id"].as_str().unwrap().to_owned();
    assert_eq!(
        desk.json("grant device/node.pub report firmware")["names"],
        json!(["firmware", "report"])
    );
    desk.says("grant device/node.pub report", 0, "loses: firmware");
    desk.says("grants", 0, &format!("{id} report\n"));
    assert_eq!(desk.json("pins"), json!([]));
    assert_eq!(desk.json(&format!("ungrant {id}"))["was_granted"], true);
    desk.says("ungrant device/node.pub", 0, "has no grant, so none was removed");
    assert_eq!(desk.json("grants"), json!([]));
}

#[test]
fn slips_in_a_grant_are_named() {
    let desk = Desk::new();
    let id = desk.json("--dir device keygen")["node_id"].as_str().unwrap().to_owned();
    for names in ["", "'*'", "a,b", ":report"] {
        desk.says(&format!("grant device/node.pub {names}"), 2, "<NAMES>");
    }
    desk.says("grant device/node.key report", 1, "private key");
    desk.says(&format!("grant {id} report"), 1, "give the key");
    desk.says("grant data/keys/node.pub report", 0, "this node's own key");
    desk.says("--dir data/kyes grant device/node.pub report", 0, "is it the node's key folder?");
    desk.json("pin d@host device/node.pub");
    desk.says("grant device/node.pub report", 0, "admits it to distribution");

    let file = desk.path(&format!("data/keys/grants/{id}.grant"));
    std::fs::rename(&file, file.with_file_name("device.grant")).unwrap();
    desk.says("grants", 0, &format!("counts only as {}", file.display()));
    desk.says("doctor", 1, "counts only as");
}

#[test]
fn a_guest_stays_one_in_the_list_and_through_renewal() {
    let desk = Desk::new();
    let sign = "ca sign data/keys/node.pub --expires 1d --out data/keys/node.cert";
    desk.says(sign, 2, "--name");
    desk.says(&format!("{sign} --guest"), 0, "give --meta role=NAME");
    assert_eq!(
        desk.json(&format!("{sign} --guest --meta role=sensor"))["kind"],
        "guest certificate"
    );
    desk.json("ca renew data/keys/node.cert --out data/keys/node.cert");
    let inspected = &desk.json("inspect data/keys/node.cert --ca-dir ca")[0];
    assert_eq!(
        (&inspected["kind"], &inspected["verifies"]),
        (&json!("guest certificate"), &json!(true))
    );
    desk.says("ca list", 0, "guest@* (guest)");

    desk.says(&format!("{sign} --name 'a@*'"), 0, "ADMITS IT TO DISTRIBUTION");
    desk.says(
        &format!("{sign} --guest --meta role=sensor"),
        0,
        "earlier certificate admits this key to distribution",
    );
}

#[test]
fn a_guests_line_says_that_it_is_one() {
    let desk = Desk::new();
    desk.json("ca issue --guest --meta role=sensor --expires 1d --out line");
    assert_eq!(desk.json("show line")["guest"], true);
    assert_eq!(desk.json("inspect line")[0]["kind"], "guest identity line");
    let grant = "--identity-file line grant data/keys/node.pub report";
    desk.says(grant, 0, "only if auth_key_dir names it");
    desk.says("ca revoke --name 'guest@*' --out revoked", 0, "has no distribution");
}
