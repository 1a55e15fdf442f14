-- Every access to a node's keys. Redis runs a script alone, so the check of the
-- fencing number and the change that it guards are one step.
local lease, records, log, draft, nodes = unpack(KEYS)
local operation, node, format, userPrefix, directory = unpack(ARGV, 1, 5)

local logLength = 10000
local partRecords = 500 -- as in records.go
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

local stamp = whole(now)

local function renew(number, state, sent)
  redis.call('HSET', lease, 'fence', whole(number), 'renewed', whole(math.min(sent or now, now)), 'state', state, 'format', format)
end

local function entryOf(key) return key:sub(1, #userPrefix) == userPrefix and directory .. key end

local function enlist(key)
  local entry = entryOf(key)
  if entry then
    redis.call('ZADD', entry, stamp, node)
    redis.call('EXPIRE', entry, entrySeconds)
  end
end

-- apply takes a list from first on as pairs, and adds their keys to keys. An empty value deletes, and any other has a byte in front.
local function apply(hash, list, first, keys, enlisted)
  for i = first, #list, 2 do
    local key, value = list[i], list[i + 1]
    if value == '' then
      redis.call('HDEL', hash, key)
      local entry = entryOf(key)
      if entry then redis.call('ZREM', entry, node) end
    else
      redis.call('HSET', hash, key, value:sub(2))
      if not enlisted then enlist(key) end
    end
    keys[#keys + 1] = key
  end
end

-- publish logs keys in entries of bounded size, the last of which has the version number.
local function publish(number, keys)
  redis.call('HSET', lease, 'version', whole(number))
  local last = math.max(0, math.ceil(#keys / partRecords) - 1)
  for i = 0, last do
    local part = {unpack(keys, i * partRecords + 1, math.min(#keys, (i + 1) * partRecords))}
    redis.call('XADD', log, 'MAXLEN', '~', logLength, whole(number - last + i) .. '-0', 'keys', cmsgpack.pack(part))
  end
end

-- A draft says under the empty key which version it is for and how many parts it has,
-- so that a part which Redis has lost, or which arrives after its sender gave up, is noticed.
local function label(next, parts) return whole(next) .. '/' .. parts end

local function drafted(next, parts) return redis.call('HGET', draft, '') == label(next, parts) end

local function extend(next, parts)
  if parts == 0 then
    redis.call('UNLINK', draft)
  elseif not drafted(next, parts) then
    return false
  end
  redis.call('HSET', draft, '', label(next, parts + 1))
  redis.call('EXPIRE', draft, draftSeconds)
  return true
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
  redis.call('UNLINK', draft) -- a large one would hold Redis up as it expired
  return {whole(number), unpack(anyone.look())}
end

-- changes returns a later version than since, and the records that differ in it as pairs like apply's.
function anyone.changes(since)
  local entries = redis.call('XRANGE', log, whole(since), '+', 'COUNT', 100)
  if #entries == 0 or entries[1][1] ~= whole(since) .. '-0' then return stale() end
  local reply = {whole(since)}
  for i = 2, #entries do
    if #reply > 2 * partRecords then break end
    reply[1] = entries[i][1]:sub(1, -3)
    for _, key in ipairs(cmsgpack.unpack(entries[i][2][2])) do
      local value = redis.call('HGET', records, key)
      reply[#reply + 1] = key
      reply[#reply + 1] = value and '=' .. value or ''
    end
  end
  return reply
end

-- write makes the changes that are queued in parts and its own, and renews. Versions between confirmed and next
-- are the owner's own writes whose answers were lost, and it sends those changes again.
-- A sync window counts from when the write was sent, as its owner may never get the answer.
function owner.write(mine, next, parts, confirmed, count, sent, synchronous)
  if fence ~= mine or version < confirmed or version >= next or parts > 0 and not drafted(next, parts) then return stale() end
  local keys = {}
  if parts > 0 then
    redis.call('HDEL', draft, '')
    apply(records, redis.call('HGETALL', draft), 1, keys, true)
    redis.call('UNLINK', draft)
  end
  apply(records, ARGV, 13, keys)
  if redis.call('HLEN', records) ~= count then -- evicted, or deleted by hand
    renew(mine, 'behind', sent)
    return stale()
  end
  if #keys > 0 then publish(next, keys) end
  renew(mine, synchronous == 1 and 'current' or 'behind', sent)
  return {}
end

-- queue adds a part to a draft of one write's changes. The directory is told now, to leave less for the write.
function owner.queue(mine, next, parts)
  if fence ~= mine or not extend(next, parts) then return stale() end
  for i = 9, #ARGV, 2 do
    redis.call('HSET', draft, ARGV[i], ARGV[i + 1])
    if ARGV[i + 1] ~= '' then enlist(ARGV[i]) end
  end
  return {}
end

-- stage makes changes to a draft of all the records.
function owner.stage(mine, next, parts)
  if not extend(next, parts) then return stale() end
  renew(mine, 'behind')
  apply(draft, ARGV, 9, {})
  return {}
end

function owner.swap(mine, next, parts, count)
  if fence ~= mine or version >= next or not drafted(next, parts) or redis.call('HLEN', draft) ~= count + 1 then return stale() end
  redis.call('HDEL', draft, '')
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
  redis.call('ZADD', nodes, stamp, node)
  redis.call('ZREMRANGEBYSCORE', nodes, '-inf', whole(now - nodeMicroseconds))
  return redis.call('ZRANGE', nodes, 0, -1)
end

if owner[operation] and fence > tonumber(ARGV[6]) then
  return redis.error_reply('FENCED another process owns the node')
end
local numbers = {}
for i = 1, 7 do numbers[i] = tonumber(ARGV[5 + i]) end
local reply = (anyone[operation] or owner[operation])(unpack(numbers, 1, 7))
if not reply.err then table.insert(reply, 1, stamp) end
return reply
