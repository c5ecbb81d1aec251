//! One order of one certificate.

use std::time::Duration;

use anyhow::{Context, bail};
use instant_acme::{
    Account, AccountBuilder, AuthorizationStatus, ChallengeType, Error, Identifier, NewAccount,
    NewOrder, Order, OrderStatus, RetryPolicy,
};

use super::Challenges;
use super::storage::{ACCOUNT, Storage};
use crate::config::{Acme, Challenge, crypto_provider};

/// The library would wait for ever for an authority that says nothing.
const LONGEST_ORDER: Duration = Duration::from_secs(180);
const UNKNOWN_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(60));

/// Returns the new private key and the chain, in PEM form.
pub async fn order(
    settings: &Acme,
    storage: &Storage,
    host: &str,
    kind: Challenge,
    challenges: &Challenges,
) -> anyhow::Result<String> {
    let _closing = scopeguard::guard(challenges, Challenges::close);
    let ordering = async {
        storage.check_writable()?;
        let names = [Identifier::Dns(host.into())];
        let placed = account(settings, storage, true)
            .await?
            .new_order(&NewOrder::new(&names))
            .await;
        let mut order = match placed {
            Err(Error::Api(problem)) if problem.r#type.as_deref() == Some(UNKNOWN_ACCOUNT) => {
                log::warn!(
                    "the certificate authority no longer knows this account, so a new one is made"
                );
                account(settings, storage, false)
                    .await?
                    .new_order(&NewOrder::new(&names))
                    .await?
            }
            placed => placed?,
        };
        prove(&mut order, host, kind, challenges).await?;
        let key = order.finalize().await?;
        Ok(key + &order.poll_certificate(&POLLING).await?)
    };
    tokio::time::timeout(LONGEST_ORDER, ordering)
        .await
        .ok()
        .context("the authority took too long")?
}

async fn account(settings: &Acme, storage: &Storage, may_reuse: bool) -> anyhow::Result<Account> {
    let contact = settings
        .email
        .as_ref()
        .map(|email| format!("mailto:{email}"));
    let contact: Vec<&str> = contact.as_deref().into_iter().collect();
    let unreachable = || format!("cannot open an account at {}", settings.directory);
    if let Some(saved) = storage.read(ACCOUNT)?.filter(|_| may_reuse) {
        let damaged = || {
            format!(
                "{} is damaged; remove it to have a new account made",
                storage.path(ACCOUNT).display()
            )
        };
        let credentials = serde_json::from_slice(&saved).ok().with_context(damaged)?;
        let account = client(settings)?
            .from_credentials(credentials)
            .await
            .with_context(unreachable)?;
        // The address may have changed since the account was made. A certificate matters more than that.
        if !contact.is_empty()
            && let Err(error) = account.update_contacts(&contact).await
        {
            log::debug!(
                "cannot update the ACME account's address: {}",
                error.to_string().escape_debug()
            );
        }
        return Ok(account);
    }
    let new = NewAccount {
        contact: &contact,
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let created = client(settings)?
        .create(&new, settings.directory.clone(), None)
        .await;
    let (account, credentials) = created.with_context(unreachable)?;
    storage.write(ACCOUNT, &serde_json::to_vec(&credentials)?)?;
    Ok(account)
}

fn client(settings: &Acme) -> anyhow::Result<AccountBuilder> {
    // The library's client takes the process's provider, which this installs.
    crypto_provider()?;
    Ok(settings
        .ca_file
        .as_ref()
        .map_or_else(Account::builder, Account::builder_with_root)?)
}

async fn prove(
    order: &mut Order,
    host: &str,
    kind: Challenge,
    challenges: &Challenges,
) -> anyhow::Result<()> {
    let (offered, port) = match kind {
        Challenge::TlsAlpn => (ChallengeType::TlsAlpn01, 443),
        Challenge::Http => (ChallengeType::Http01, 80),
    };
    if let Some(mut authorization) = order.authorizations().next().await.transpose()?
        && authorization.status == AuthorizationStatus::Pending
    {
        let challenge = authorization.challenge(offered);
        let mut challenge = challenge
            .with_context(|| format!("the authority offers no challenge on port {port}"))?;
        challenges.open(kind, host, &challenge.token, &challenge.key_authorization())?;
        challenge.set_ready().await?;
    }
    let status = order.poll_ready(&POLLING).await;
    if matches!(status, Ok(OrderStatus::Ready)) {
        return Ok(());
    }
    // The reason is with the challenge, and seldom with the order.
    let mut reason = status.err().map(|error| error.to_string());
    if let Some(Ok(mut authorization)) = order.authorizations().next().await
        && let Ok(state) = authorization.refresh().await
    {
        let problem = state
            .challenges
            .iter()
            .find_map(|challenge| challenge.error.as_ref());
        reason = problem.map(ToString::to_string).or(reason);
    }
    bail!(
        "the authority could not check it on port {port}: {}",
        reason.as_deref().unwrap_or("it gave no reason")
    )
}
