//! Settings that are valid, and cannot mean what their author meant.

use super::*;

fn warnings(yaml: &str) -> String {
    let output = check(format!("{SITE}{}\n", yaml.replace('¶', "\n")));
    assert!(output.status.success(), "{yaml}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn each_gets_its_place_and_cure() {
    let rows = r#"
        >    rules: [{ path: "/cart/*, /checkout/*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write ["/cart/*", "/checkout/*"]
        >    rules: [{ path: ["/a", "/(my|account)/.*"] }] | 3: sites[0].rules[0].path[1] | write ["/my/*", "/account/*"]
        >    rules: [{ path: "/cart.*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write ["/cart*"]
        >    rules: [{ path: /admin/, cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write `/admin/*`
        >    rules:¶    - path: "/*"¶    - path: "/cart/*" | 5: sites[0].rules[1].path[0] | move it above rules[0]
        >    rules: [{ path: /a, cache: { enabled: false, default_ttl: 1m } }] | 3: sites[0].rules[0].cache | not cached
        >    prefetch: { deny: "*.{zip,pdf}" } | 3: sites[0].prefetch.deny[0] | write ["*.zip", "*.pdf"]
        >    cache: { session_cookies: "wordpress_logged_in_.*" } | 3: sites[0].cache.session_cookies[0] | write ["wordpress_logged_in_*"]
        >    cache: { session_cookies: ["sid|token"] } | 3: sites[0].cache.session_cookies[0] | write ["sid*", "token*"]
        >    cache: { session_cookies: "S?SESS[a-z0-9]+" } | 3: sites[0].cache.session_cookies[0] | write ["SSESS*", "SESS*"]
        >    cache: { session_cookies: wordpress_logged_in_ } | 3: sites[0].cache.session_cookies[0] | write ["wordpress_logged_in_*"]
        >    cache: { key_cookies: $cookie_lang } | 3: sites[0].cache.key_cookies | alone, `lang`
        >    rules: [{ path: "/.*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | ["/.**"] if the dot is meant
        >    rules: [{ path: "*preview=true*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | only the path is matched
        >    rules: [{ path: "/cart/*\n/pay/*\n", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write ["/cart/*", "/pay/*"]
        >    rules: [{ path: "/[Aa]dmin/*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write ["/Admin/*", "/admin/*"]
        >    rules: [{ path: "*example.com/cart/*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write `/cart/*`
        >    rules: [{ path: "*.example.com/*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | a site of its own
        >    rules: [{ path: "/caf%c3%a9/*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | "/caf%C3%A9/*"]
        >    rules: [{ path: /wp-admin, cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | write ["/wp-admin", "/wp-admin/*"]
        >    rules: [{ path: "/*preview=true*", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | only the path is matched
        >    rules: [{ path: "/:slug", cache: { enabled: false } }] | 3: sites[0].rules[0].path[0] | list each one
        >    cache: { session_cookies: wordpress_logged_in } | 3: sites[0].cache.session_cookies[0] | write ["wordpress_logged_in*"]
        >    cache:¶      default_ttl: | 4: sites[0].cache.default_ttl | has no value
        >    headers: { request: { set: { X-A: !env S } } } | 3 | `!env` is ignored
        >    paths: /blog/ | 3: sites[0].paths[0] | write `/blog/*`
        >    hosts: _ | 3: sites[0].hosts | leave `hosts` out
        >    warm: { workers: 2 } | 3: sites[0].warm.workers | `enabled: true`
        >    headers: { request: { set: { X-Key: "Bearer {$TOKEN}" } } } | 3: sites[0].headers.request.set.X-Key | write `${TOKEN}`
        >    headers: { request: { set: { X-IP: "%DOWNSTREAM_REMOTE_ADDRESS%" } } } | 3: sites[0].headers.request.set.X-IP | another server's
        >    headers: { response: { set: { X-Cache: $upstream_cache_status } } } | 3: sites[0].headers.response.set.X-Cache | `Cache-Status`
        >    headers: { response: { set: { X-Frame-Options: DENY always; } } } | 3: sites[0].headers.response.set.X-Frame-Options | `always`
        >state_dir: $HOME/foresail | 3: state_dir | write `${NAME}`
        >access_log: off; | 3: access_log | ends in `;`
        >access_log: { path: a-%Y%m%d.log } | 3: access_log.path | no date
        >    cache: { key_cookies: "*" } | 3: sites[0].cache.key_cookies[0] | name the cookies
        >    cache: { default_ttl: 1h, max_ttl: 1m } | 3: sites[0].cache.max_ttl | cuts
        >    crawlers: { exempt: { agents: "a|b" } } | 3: sites[0].crawlers.exempt.agents[0] | write ["a", "b"]
        >    cache: { enabled: false }¶    warm: { enabled: true } | 4: sites[0].warm.enabled | does nothing
        >    redirect_to_https: true | 3: sites[0].redirect_to_https | redirects every request
        >    origin_host: $host | 3: sites[0].origin_host | `$host` is another server's variable
        >    headers: { request: { set: { X-Real-IP: $remote_addr } } } | 3: sites[0].headers.request.set.X-Real-IP | `$remote_addr`
        >    name: $SITE_NAME | 3: sites[0].name | write `${NAME}`
        >    name: ${SITE_NAME-other} | 3: sites[0].name | `${NAME:-default}`
        >access_log: stdout | 3: access_log | "-"
    "#;
    for row in rows.trim().lines() {
        let [yaml, place, cure] = row.trim()[1..].split(" | ").collect::<Vec<_>>()[..] else {
            panic!("bad row: {row}");
        };
        let text = warnings(yaml);
        assert_eq!(text.lines().count(), 1, "{row}\n{text}");
        assert!(
            text.contains(&format!("foresail.yaml:{place}: ")) && text.contains(cure),
            "{row}\n{text}"
        );
    }
}

#[test]
fn what_can_be_meant_gets_none() {
    for yaml in [
        r#"    rules: [{ path: ["/wiki/Rust_(language)", "/favicon.*", "/a,b"] }, { path: "/*" }]"#,
        r#"    rules: [{ path: [/, /cart/, /cart/*, "/.**"], cache: { enabled: false } }]"#,
        r#"    cache: { session_cookies: [".AspNetCore.*", "*_session"], ignore_params: ["a[]", "filter[x]"] }"#,
        r#"    headers: { response: { set: { X-Price: "$5", Report-To: '{"group":"a"}' } } }"#,
        r#"    rules: [{ path: [/login, /wp-admin, /wp-admin/*, "*index.php/*", "/*;jsessionid=*", "/caf%c3%a9", "/café"], cache: { enabled: false } }]"#,
        "    cache: { default_ttl: null }\n    name: !!str 'a!'",
        "# ${NOT_SET}, $host",
    ] {
        assert_eq!(warnings(yaml), "", "{yaml}");
    }
}

#[test]
fn a_refused_habit_gets_a_cure_that_works() {
    for (wrong, cure, right) in [
        ("access_log: -", r#""-""#, r#"access_log: "-""#),
        (
            "    rules: [{ path: 'https://example.com/cart/*' }]",
            "`/cart/*`",
            "    rules: [{ path: '/cart/*' }]",
        ),
        (
            "    rules: [{ path: '/*?add-to-cart=*' }]",
            "have the origin send",
            "",
        ),
        (
            "cache: { size: 536870912 }",
            "536870912B",
            "cache: { size: 536870912B }",
        ),
        (
            "    rules: [{ path: '^/(a|b)/' }]",
            r#"["/a/*", "/b/*"]"#,
            r#"    rules: [{ path: ["/a/*", "/b/*"] }]"#,
        ),
        (
            r"    rules: [{ path: '~* \.(jpe?g|png)$' }]",
            r#"["*.jpeg", "*.png", "*.jpg"]"#,
            r#"    rules: [{ path: ["*.jpeg", "*.png", "*.jpg"] }]"#,
        ),
    ] {
        let message = refused(check(format!("{SITE}{wrong}\n")));
        assert!(message.contains(cure), "{message}");
        assert_eq!(warnings(right), "");
    }
}

#[test]
fn only_the_top_level_may_hold_anchors_under_other_keys() {
    let yaml = "x-common: &common { cache: { default_ttl: 5m } }\nsites: [{ <<: *common, backends: http://a }]";
    assert!(accepted(check(yaml)).contains("else for 5m"));
    assert!(refused(check(format!("{SITE}    x-common: 1"))).contains("unknown key"));
}
