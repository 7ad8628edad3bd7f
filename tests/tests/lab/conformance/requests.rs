//! Tests of the REST API's ETags, patches, query parameters and repeated requests.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::goal::rule;
use southd_lab::*;

use super::{ApiLab, with};

on_both_stores!(
    preconditions_follow_the_three_tables,
    an_etag_moves_with_what_is_above_and_below_it,
    a_patch_is_a_merge_patch,
    a_misspelled_dry_run_applies_nothing,
    a_parameter_that_would_change_the_answer_is_honoured_or_refused,
    a_retry_gets_the_same_answer_and_is_not_carried_out_again,
);

fn preconditions_follow_the_three_tables(api_lab @ ApiLab { api, other, .. }: &ApiLab) {
    api_lab.fill();
    let rule = json!({"properties": rule("x 200 Inbound Allow TCP * * 80")["properties"]});
    for (reference, body) in
        [("/accessControlLists/x", with(json!({}))), ("/accessControlLists/web/aclRules/x", rule)]
    {
        // The method, the header, and the status if the resource is absent and if it exists.
        for (method, header, statuses) in [
            ("PUT", "Other: none", [201, 200]),
            ("PUT", "If-Match:", [201, 200]),
            ("PUT", "If-Match: \"\"", [201, 200]),
            ("PUT", "If-Match: *", [412, 200]),
            ("PUT", "If-Match: \"xyz\"", [412, 412]),
            ("PUT", "If-Match: \"xyz\", OWN", [412, 200]),
            ("PUT", "If-None-Match: *", [201, 412]),
            ("PATCH", "Other: none", [404, 200]),
            ("PATCH", "If-Match: *", [404, 200]),
            ("PATCH", "If-Match: \"xyz\"", [404, 412]),
            ("PATCH", "If-Match: OWN", [404, 200]),
            ("DELETE", "Other: none", [204, 200]),
            ("DELETE", "If-Match: *", [204, 200]),
            ("DELETE", "If-Match: \"xyz\"", [204, 412]),
            ("DELETE", "If-Match: OWN", [204, 200]),
        ] {
            let send =
                |etag: &str| other.send(method, reference, &[&header.replace("OWN", etag)], &body).status;
            let old = api.put(reference, &body).headers["etag"].clone();
            api.delete(reference).expect(200);
            let absent = send(&old);
            let etag = api.put(reference, &body).headers["etag"].clone();
            assert!(etag != old);
            assert_eq!([absent, send(&etag)], statuses, "{method} {reference} {header}");
        }
    }
}

fn an_etag_moves_with_what_is_above_and_below_it(api_lab @ ApiLab { api, .. }: &ApiLab) {
    api_lab.fill();
    let network = "/logicalNetworks/vips";
    let family = [
        "",
        "/subnets/public",
        "/subnets/public/ipPools/used",
        "/subnets/public/ipPools/spare",
        "/subnets/spare",
    ];
    let all: Vec<_> = family
        .map(|it| format!("{network}{it}"))
        .into_iter()
        .chain(["/loadBalancerManager/config".into()])
        .collect();
    let last = api_lab.controllers.last().unwrap();
    let etags = || Vec::from_iter(all.iter().map(|reference| last.api().get(reference).body["etag"].take()));
    for (round, (written, moved)) in
        [(2, "xxx..."), (1, "xxxx.."), (4, "x...x."), (0, "xxxxx."), (3, "xx.x..")].into_iter().enumerate()
    {
        let before = etags();
        api.patch(&all[written], &json!({"tags": {"round": round}})).expect(200);
        let marks: String =
            before.iter().zip(etags()).map(|(old, new)| if *old == new { '.' } else { 'x' }).collect();
        assert_eq!(marks, moved, "{}", all[written]);
    }
    let before = etags();
    last.stop(Signal::SIGKILL);
    last.start(&[]);
    assert_eq!(etags(), before);
}

fn a_patch_is_a_merge_patch(api_lab @ ApiLab { api, other, .. }: &ApiLab) {
    api_lab.fill();
    let nic = "/networkInterfaces/web1";
    let first =
        json!({"tags": {"a": "1"}, "properties": {"portSettings": {"stormLimit": 5, "portFlowLimit": 6}}});
    let before = api.patch(nic, &first).expect(200);
    let second =
        json!({"Tags": {"b": "2"}, "Properties": {"PORTSETTINGS": {"StormLimit": null, "vmqWeight": 7}}});
    let after = other.patch(nic, &second).expect(200);
    assert_eq!(after["tags"], json!({"b": "2"}));
    assert_eq!(after["properties"]["portSettings"], json!({"portFlowLimit": 6, "vmqWeight": 7}));
    assert_eq!(after["properties"]["privateMacAddress"], before["properties"]["privateMacAddress"]);
    let emptied = api.patch("/accessControlLists/web", &with(json!({"aclRules": []}))).expect(200);
    assert_eq!(
        [&emptied["properties"]["aclRules"], &emptied["properties"]["inboundDefaultAction"]],
        [&json!([]), &json!("Deny")]
    );
    let manager = api.patch("/virtualSwitchManager/configuration", &json!({"tags": {"a": "1"}}));
    api.delete("/virtualSwitchManager/configuration").expect(200);
    let fresh = other.patch("/virtualSwitchManager/configuration", &json!({"tags": {"a": "1"}}));
    assert_eq!(fresh.expect(201)["tags"], manager.expect(200)["tags"]);

    // A certificate's value is public, and a password must not become one.
    api.patch("/credentials/login", &with(json!({"userName": "other"}))).expect(200);
    let retyped = api.patch("/credentials/login", &with(json!({"type": "X509Certificate"})));
    assert!(!json!([retyped.body, other.get("/credentials/login").body]).to_string().contains("hunter2"));
}

fn a_misspelled_dry_run_applies_nothing(ApiLab { api, .. }: &ApiLab) {
    let post = |query| {
        api.send("POST", &format!("/southd/v2/apply?{query}"), &[], &json!({"resourceRef": "/servers/a"}))
    };
    assert_eq!(
        ["dry-run=true", "dryRun=yes", "DRYRUN=True"].map(|query| post(query).status),
        [400, 400, 200]
    );
    api.get("/servers/a").expect(404);
    post("dryRun=false").expect(200);
    api.get("/servers/a").expect(200);
}

fn a_parameter_that_would_change_the_answer_is_honoured_or_refused(ApiLab { api, .. }: &ApiLab) {
    api.put("/servers/a", &json!({})).expect(201);
    for (method, target, name) in [
        ("GET", "/servers?$filter=resourceId%20eq%20'b'", "$filter"),
        ("GET", "/servers?api-version=1&%24Skip=1", "$Skip"),
        ("GET", "/servers?$unheardOf", "$unheardOf"),
        ("GET", "/servers?top=1", "top"),
        ("GET", "/servers?$top=1&$TOP=2", "$TOP"),
        ("GET", "/servers/a/networkInterfaces?$orderby=etag", "$orderby"),
        ("GET", "/servers/a?$select=etag", "$select"),
        ("GET", "/southd/v1/status?$skipToken=a", "$skipToken"),
        ("PUT", "/servers/b?dryRun=true", "dryRun"),
        ("DELETE", "/servers/a?what-if", "what-if"),
        ("DELETE", "/servers/a?preview=true", "preview"),
        ("GET", "/servers?page_size=1", "page_size"),
        ("POST", "/southd/v1/apply?dry_run=true", "dry_run"),
    ] {
        let answer = api.send(method, target, &[], &json!({"resourceRef": "/servers/b"}));
        assert_eq!(answer.code(), "400 InvalidParameterValue", "{target}");
        assert!(answer.body["error"]["message"].as_str().unwrap().contains(name), "{}", answer.body);
    }
    let listed = api.get("/servers?api-version=2024-01-01&_=17&$top=5").expect(200)["value"].take();
    assert!(listed.as_array().unwrap().len() == 1 && listed[0]["resourceId"] == "a", "{listed}");
}

fn a_retry_gets_the_same_answer_and_is_not_carried_out_again(api_lab @ ApiLab { api, other, .. }: &ApiLab) {
    let acl = "/accessControlLists/a";
    let version = |number: u8| json!({"tags": {"version": number}, "properties": {}});
    let send = |api: &Api, method, id: &str, body: &Value| {
        let mut answer = api.send(method, acl, &[&format!("x-ms-client-request-id: {id}")], body);
        assert_eq!(answer.headers["x-ms-client-request-id"], id);
        answer.headers.remove("date");
        answer
    };
    let refused = send(api, "PATCH", "0", &version(0));
    let created = send(api, "PUT", "1", &version(1));
    let deleted = send(api, "DELETE", "2", &Value::Null);
    send(api, "PUT", "1", &version(2)).expect(201);
    assert_eq!([refused.status, created.status, deleted.status], [404, 201, 200]);

    api_lab.controllers[0].stop(Signal::SIGKILL);
    api_lab.controllers[0].start(&[]);
    let api = &api_lab.controllers[0].api();
    assert_eq!(send(api, "PATCH", "0", &version(0)), refused);
    assert_eq!(send(api, "PUT", "1", &version(1)), created);
    assert_eq!(send(api, "DELETE", "2", &Value::Null), deleted);
    let other = if api_lab.etcd.is_some() { other } else { api };
    assert_eq!(send(other, "PUT", "1", &version(1)).body, created.body);
    assert_eq!(other.get(acl).body["tags"]["version"], 2);

    assert_eq!(api.get(&created.headers["azure-asyncoperation"]).expect(200), json!({"status": "Succeeded"}));
    let failed = other.get(&format!("/operations/{}", refused.headers["x-ms-request-id"])).expect(200);
    assert_eq!([&failed["status"], &failed["error"]["code"]], ["Failed", "NotFound"]);
    let result = other.get(&format!("/operationResults/{}", created.headers["x-ms-request-id"])).expect(200);
    assert_eq!([&result["status"], &result["etag"]], [&json!("Succeeded"), &created.body["etag"]]);
    assert_eq!(api.get("/operations/none").code(), "404 NotFound");
    let unechoed = api.send(
        "GET",
        acl,
        &["x-ms-client-request-id: 3", "x-ms-return-client-request-id: FALSE"],
        &Value::Null,
    );
    assert!(
        unechoed.headers.contains_key("x-ms-request-id")
            && !unechoed.headers.contains_key("x-ms-client-request-id")
    );
}
