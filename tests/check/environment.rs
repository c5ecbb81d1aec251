//! Variables and the home directory.

use super::*;

fn check_with(variables: &[(&str, &str)], yaml: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, yaml).unwrap();
    command(file.path())
        .env_clear()
        .envs(variables.iter().copied())
        .output()
        .unwrap()
}

#[test]
fn a_variable_may_stand_wherever_a_value_may() {
    let variables = [
        ("ORIGIN", "http://app:3000"),
        ("WORKERS", "8"),
        ("WARM", "true"),
        ("EMPTY", ""),
        ("BY", "dps"),
    ];
    let yaml = "cache: { size: ${SIZE:-64}MiB }\nsites: [{ name: 'a${EMPTY}-${EMPTY:-b}-$${ORIGIN}', backends: { url: ${ORIGIN}, workers: ${WORKERS} },
        warm: { enabled: ${WARM} }, prefetch: { predictor: ${BY} } }]";
    let output = check_with(&variables, yaml);
    assert!(output.stderr.is_empty(), "{output:?}");
    let summary = accepted(output);
    for expected in [
        "cache   64.0 MiB",
        "site    a-b-${ORIGIN}\n",
        "http://app:3000 (workers: 8)",
        "warm      with",
        "predictor dps",
    ] {
        assert!(summary.contains(expected), "{summary}");
    }
}

#[test]
fn a_value_stays_text() {
    for value in [
        "a\", hosts: [evil.example], b: \"",
        "[a, b]",
        "*a # b",
        "a: 'b' \\n",
        "${OTHER}",
        "null",
        "007",
    ] {
        for written in ["${NAME}", "\"${NAME}\"", "'${NAME}'"] {
            let yaml = format!("sites: [{{ name: {written}, backends: http://a }}]");
            let summary = accepted(check_with(&[("NAME", value), ("OTHER", "x")], &yaml));
            assert!(
                summary.contains(&format!("site    {value}\n  hosts     any\n")),
                "{summary}"
            );
        }
    }
}

#[test]
fn a_name_that_is_not_set_stays_as_written_and_is_named() {
    let output = check_with(&[], &format!("{SITE}    name: ${{NAME}}\n"));
    let warning = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(
        warning.contains(":3: sites[0].name: ") && warning.contains("the environment has no NAME"),
        "{warning}"
    );
    assert!(accepted(output).contains("site    ${NAME}\n"));
    for yaml in ["sites: [{ backends: ${NAME} }]", "threads: ${NAME}"] {
        assert!(refused(check_with(&[], yaml)).contains("the environment has no NAME"));
    }
}

/// `refused` looks for the secret.
#[test]
fn no_message_repeats_a_value() {
    for yaml in [
        "sites: [{ backends: ${SECRET} }]",
        "sites: [{ backends: 'http://a/${SECRET}' }]",
        "sites: [{ backends: http://a, hosts: [${SECRET}, ${SECRET}] }]",
        "sites: [{ backends: http://a, prefetch: { predictor: ${SECRET} } }]",
        "admin: { token_file: ${SECRET} }",
        "fleet: { redis: ${SECRET} }",
    ] {
        for secret in ["hunter2", "A hunter2\n", &"hunter2".repeat(30)] {
            refused(check_with(&[("SECRET", secret)], yaml));
        }
    }
}

#[test]
fn a_number_may_be_spelled_in_any_way() {
    for number in ["2.0", "2.50", "+2"] {
        let yaml = format!(
            "{SITE}    name: ${{V}}\n    prefetch: {{ max_origin_load: ${{W:-{number}}} }}"
        );
        let summary = accepted(check_with(&[("V", "1.10")], &yaml));
        assert!(summary.contains("site    1.10\n"), "{summary}");
    }
}

#[test]
fn no_message_repeats_a_number_or_a_key_from_the_environment() {
    let set = |pair| format!("{SITE}    headers: {{ request: {{ set: {{ {pair} }} }} }}");
    for (secret, yaml) in [
        (
            "918273645",
            format!("{SITE}admin: {{ token_file: ${{S}} }}"),
        ),
        ("9182", format!("{SITE}admin: {{ token_file: '${{S}}' }}")),
        ("a 918273", set("${S}: a")),
        ("a918273", set("${S}: [a]")),
        ("a918273", set(r#"${S}: "a\nb""#)),
    ] {
        let message = refused(check_with(&[("S", secret)], &yaml));
        assert!(
            !message.contains("9182") && message.contains("${S}"),
            "{message}"
        );
    }
}

#[test]
fn a_cure_is_not_made_of_a_hidden_value() {
    let yaml = format!("{SITE}    rules: [{{ path: '${{P}}' }}]");
    let output = check_with(&[("P", "/cart/*, /checkout/*")], &yaml);
    let warning = String::from_utf8(output.stderr).unwrap();
    assert!(
        warning.contains("; correct the value of ${P}") && !warning.contains("cart"),
        "{warning}"
    );
}

#[test]
fn a_tilde_is_the_home_directory_and_a_model_saved_under_that_name_is_carried_over() {
    let (home, here) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let request =
        |n| format!("192.0.2.{n} - - [01/Mar/2024:12:00:0{n} +0000] \"GET /a HTTP/1.1\" 200 5\n");
    fs::write(
        here.path().join("log"),
        (1..5).map(request).collect::<String>(),
    )
    .unwrap();
    let train = |state_dir: &str| {
        fs::write(
            here.path().join("a.yaml"),
            format!("{SITE}state_dir: {state_dir}\n"),
        )
        .unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_foresail"));
        let output = command
            .args(["train", "--config", "a.yaml", "log"])
            .current_dir(&here)
            .env("HOME", home.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    let files = |folder: &Path| fs::read_dir(folder).unwrap().count();
    let summary = accepted(check_with(
        &[("HOME", "/tmp")],
        &format!("{SITE}state_dir: ~/s\naccess_log: ~/l\n"),
    ));
    assert!(
        summary.contains("state   /tmp/s\nlog     /tmp/l\n"),
        "{summary}"
    );
    train("./~/state");
    let saved = files(&here.path().join("~/state"));
    assert_eq!(train("~/state").matches("moved ").count(), saved);
    assert!(saved > 0 && files(&home.path().join("state")) >= saved);
    assert_eq!(files(&here.path().join("~/state")), 0);
}
