//! The built-in deny list: URLs whose names suggest that fetching them has side effects.
//!
//! A word matches a whole path segment, parameter name or parameter value, whatever its case,
//! percent-encoding and separators: `Log_Out` is `logout`, but `sql-delete` is not `delete`.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::target::{Target, lower_case};

/// Denied under any extension, since frameworks route `logout.html` too.
#[rustfmt::skip]
const SIGN_OUT: &[&str] = &[
    "logout", "logoff", "signout", "signoff", "userlogout", "customerlogout", "wplogout",
    "dologout", "endsession", "abmelden", "deconnexion", "cerrarsesion",
];

#[rustfmt::skip]
const ACTIONS: &[&str] = &[
    "cart", "basket", "shoppingcart", "addtocart", "addtobasket", "addcart", "cartadd",
    "removefromcart", "removeitem", "emptycart", "clearcart", "addtowishlist", "checkout",
    "delete", "deleteaccount", "destroy", "remove", "trash",
    "unsubscribe", "unsub", "optout",
    "admin", "administrator", "wpadmin", "adminajax", "adminpost", "wplogin", "wpcron",
];

/// A CSRF token in the query marks an action, whatever the path is.
const TOKENS: &[&str] = &["wpnonce", "nonce", "csrf", "csrftoken", "sesskey"];

#[rustfmt::skip]
const SCRIPT_EXTENSIONS: &[&str] = &[
    "php", "php3", "php5", "phtml", "asp", "aspx", "ashx", "jsp", "jspa", "jsf", "do", "action",
    "cgi", "pl", "py", "cfm",
];

const DELIMITERS: [char; 6] = ['/', '\\', ';', ':', '[', ']'];

/// Whether `target` has a word of the list that none of the `allowing` patterns names.
pub fn is_denied(target: &Target, allowing: &[&str]) -> bool {
    let is_unnamed = |word: &str| !allowing.iter().any(|pattern| lifts(pattern, word, target));
    let has_action = |text| has_action(text, is_unnamed);
    let denies_parameter = |pair| {
        let (name, value) = str::split_once(pair, '=').unwrap_or((pair, ""));
        let is_token = |word: &str| TOKENS.contains(&word) && is_unnamed(word);
        has_action(name) || has_action(value) || is_token(&strip_separators(&decode(name)))
    };
    let parameters = target.query().into_iter().flat_map(|q| q.split(['&', ';']));
    has_action(target.path()) || parameters.into_iter().any(denies_parameter)
}

/// Values are split like paths, for routes such as `?route=account/logout`.
fn has_action(text: &str, counts: impl Fn(&str) -> bool) -> bool {
    let text = decode(text);
    text.split(DELIMITERS).any(|segment| {
        let (stem, extension) = segment.split_once('.').unwrap_or((segment, ""));
        let word = strip_separators(stem);
        let is_script = extension.is_empty() || SCRIPT_EXTENSIONS.contains(&extension);
        (SIGN_OUT.contains(&&*word) || (is_script && ACTIONS.contains(&&*word))) && counts(&word)
    })
}

/// Whether a pattern that matches `target` takes `word` off the list for it.
///
/// What lies below a denied word is usually an action, as `/cart/clear` and `/cart?add=1` are. So a
/// star in the word's own segment does not reach there: that takes `/cart/*` or `/cart?page=*`.
fn lifts(pattern: &str, word: &str, target: &Target) -> bool {
    let (path, query) = pattern.split_once('?').unwrap_or((pattern, ""));
    let goes_on = || {
        let own = decode(target.path());
        let mut segments = own.split(['/', '\\', ';']).filter(|s| !s.is_empty());
        segments.any(|segment| names(segment, word))
            && (segments.next().is_some() || (target.query().is_some() && query.is_empty()))
    };
    let mut segments = path.split('/');
    let is_starred = segments.any(|segment| segment.contains('*') && names(segment, word));
    names(pattern, word) && !(is_starred && goes_on())
}

/// Whether a pattern of `prefetch.allow` spells out `word`, rather than covering it with a star.
fn names(pattern: &str, word: &str) -> bool {
    decode(pattern)
        .split(|c| DELIMITERS.contains(&c) || "*?&=.".contains(c))
        .any(|own| strip_separators(own) == word)
}

fn decode(text: &str) -> Cow<'_, str> {
    lower_case(percent_decode_str(text).decode_utf8_lossy())
}

fn strip_separators(word: &str) -> Cow<'_, str> {
    const SEPARATORS: [char; 4] = ['-', '_', '+', ' '];
    if word.contains(SEPARATORS) {
        word.replace(SEPARATORS, "").into()
    } else {
        word.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn actions_are_denied_in_their_usual_spellings() {
        let actions = "/logout /LogOut/ /users/sign_out /log-off /%6Cogout /a%2Flogout /logout.php \
            /logout.html /logout;jsessionid=1 /wiki/Special:UserLogout /wp-login.php /wp-admin/x \
            /cart/add/7 /Checkout.aspx /posts/3/delete /delete.do /unsubscribe/T /admin \
            /?add-to-cart=7 /p?x=1&action=DELETE /p?do=log%6Fut /p?logout /?route=account/logout \
            /p?_wpnonce=1 /p?tx[delete]=1";
        for target in actions.split(' ') {
            assert!(is_denied(&target.into(), &[]), "{target}");
        }
    }

    #[test]
    fn pages_about_such_things_are_not() {
        let pages = "/ /sql-delete.html /sql-delete /admin.html /cartography /img/cart.png \
            /how-to-log-out /administration/ /p?q=delete+rows /nonce /%ff%zz";
        for target in pages.split(' ') {
            assert!(!is_denied(&target.into(), &[]), "{target}");
        }
    }
}
