//! What all the fleet's Lua scripts share.

use redis::Script;

/// `call` is `redis.call`, but its error names the command, which Redis leaves out when an ACL
/// refuses one in a script. `text` reads a string, and takes a key of another type for a missing one.
const PRELUDE: &str = "
    local function checked(name, reply)
      if type(reply) == 'table' and reply.err then error(name .. ': ' .. reply.err, 0) end
      return reply
    end
    local function call(name, ...) return checked(name, redis.pcall(name, ...)) end
    local function text(key)
      local reply = redis.pcall('GET', key)
      if type(reply) == 'table' and string.find(reply.err, 'WRONGTYPE') then return false end
      return checked('GET', reply)
    end
";

pub fn script(body: &str) -> Script {
    Script::new(&[PRELUDE, body].concat())
}
