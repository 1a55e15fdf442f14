-- Every access to a node's keys. Redis runs a script alone, so the check of the
-- fencing number and the change that it guards are one step.
local lease, records, log, draft, nodes = unpack(KEYS)
local operation, node, format, userPrefix, directory = unpack(ARGV, 1, 5)

local logLength = 10000
local draftSeconds = 60
local nodeMicroseconds = 60e6
local claimMicroseconds = 1e6 -- the sender's patience
local entrySeconds = 8 * 86400 -- longer than any session goes without a refresh

local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]
local held = redis.call('HMGET', lease, 'fence', 'version', 'renewed', 'state', 'format')
local fence, version = tonumber(held[1]) or 0, tonumber(held[2]) or 0

if (tonumber(held[5]) or 0) > tonumber(format) then
  return redis.error_reply('NEWER the records are in format ' .. held[5] .. ', from a newer release; this one reads up to ' .. format)
end

local function whole(number) return string.format('%.0f', number) end

local function renew(number, state, sent)
  redis.call('HSET', lease, 'fence', whole(number), 'renewed', whole(math.min(sent or now, now)), 'state', state, 'format', format)
end

-- apply takes the arguments from first on as pairs. An empty value deletes, and any other has a byte in front.
local function apply(hash, first)
  local keys = {}
  for i = first, #ARGV, 2 do
    local key, value = ARGV[i], ARGV[i + 1]
    local entry = key:sub(1, #userPrefix) == userPrefix and directory .. key
    if value == '' then
      redis.call('HDEL', hash, key)
      if entry then redis.call('ZREM', entry, node) end
    else
      redis.call('HSET', hash, key, value:sub(2))
      if entry then
        redis.call('ZADD', entry, whole(now), node)
        redis.call('EXPIRE', entry, entrySeconds)
      end
    end
    keys[#keys + 1] = key
  end
  return keys
end

local function publish(number, keys)
  redis.call('HSET', lease, 'version', whole(number))
  redis.call('XADD', log, 'MAXLEN', '~', logLength, whole(number) .. '-0', 'keys', cmsgpack.pack(keys))
end

local function stale() return redis.error_reply('STALE the records are not those that were written') end

local anyone, owner = {}, {}

function anyone.look()
  return {whole(fence), whole(version), whole(now - (tonumber(held[3]) or 0)), held[4] or ''}
end

-- claim returns the new fencing number and the lease as it was. The clock keeps
-- the number rising even if Redis and every process have forgotten the last one.
-- A claim that its sender has given up on is void, and returns nothing.
function anyone.claim(known, sent)
  if now - sent > claimMicroseconds then return {} end
  local number = math.max(known + 1, fence + 1, version + 1, now)
  renew(number, 'behind')
  return {whole(number), unpack(anyone.look())}
end

-- changes returns a later version than since, and the records that differ in it as pairs like apply's.
function anyone.changes(since)
  local entries = redis.call('XRANGE', log, whole(since), '+', 'COUNT', 100)
  if #entries == 0 or entries[1][1] ~= whole(since) .. '-0' then return stale() end
  local reply = {entries[#entries][1]:sub(1, -3)}
  for i = 2, #entries do
    for _, key in ipairs(cmsgpack.unpack(entries[i][2][2])) do
      local value = redis.call('HGET', records, key)
      reply[#reply + 1] = key
      reply[#reply + 1] = value and '=' .. value or ''
    end
  end
  return reply
end

-- write also renews. Versions between confirmed and next are the owner's own
-- writes whose answers were lost, and it sends those changes again.
-- A promise counts from when it was sent, as its owner may never get the answer.
function owner.write(mine, confirmed, next, count, sent, promises)
  if fence ~= mine or version < confirmed or version >= next then return stale() end
  local keys = apply(records, 12)
  if redis.call('HLEN', records) ~= count then -- evicted, or deleted by hand
    renew(mine, 'behind', sent)
    return stale()
  end
  if #keys > 0 then publish(next, keys) end
  renew(mine, promises == 1 and 'current' or 'behind', sent)
  return {}
end

-- stage adds to a draft of all the records, of which count are there already.
function owner.stage(mine, count)
  if count == 0 then redis.call('UNLINK', draft) end
  renew(mine, 'behind')
  apply(draft, 8)
  redis.call('EXPIRE', draft, draftSeconds)
  return {}
end

function owner.swap(mine, next, count)
  if fence ~= mine or version >= next or redis.call('HLEN', draft) ~= count then return stale() end
  redis.call('UNLINK', records, log)
  if count > 0 then
    redis.call('RENAME', draft, records)
    redis.call('PERSIST', records)
  end
  publish(next, {})
  return {}
end

function owner.release(mine, confirmed)
  if fence ~= mine or version < confirmed then return stale() end
  renew(mine, 'released')
  return {}
end

-- announce returns the nodes that have done so lately.
function owner.announce()
  redis.call('ZADD', nodes, whole(now), node)
  redis.call('ZREMRANGEBYSCORE', nodes, '-inf', whole(now - nodeMicroseconds))
  return redis.call('ZRANGE', nodes, 0, -1)
end

if owner[operation] and fence > tonumber(ARGV[6]) then
  return redis.error_reply('FENCED another process owns the node')
end
local numbers = {}
for i = 1, 6 do numbers[i] = tonumber(ARGV[5 + i]) end
local reply = (anyone[operation] or owner[operation])(unpack(numbers, 1, 6))
if not reply.err then table.insert(reply, 1, whole(now)) end
return reply
