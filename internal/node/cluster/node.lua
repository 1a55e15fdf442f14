-- Every access to a node's keys. Redis runs a script alone, so the check of the
-- fencing number and the change that it guards are one step.
local lease, records, log, draft, queue, backlog, nodes = unpack(KEYS)
local operation, node, format, userPrefix, directory = unpack(ARGV, 1, 5)

local logLength = 10000
local replyRecords = 500 -- changes stops after the entry that takes it past this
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

-- apply takes a list from first on as pairs, and returns their keys. An empty value deletes, and any other has a byte in front.
local function apply(hash, list, first)
  local keys = {}
  for i = first, #list, 2 do
    local key, value = list[i], list[i + 1]
    local entry = key:sub(1, #userPrefix) == userPrefix and directory .. key
    if value == '' then
      redis.call('HDEL', hash, key)
      if entry then redis.call('ZREM', entry, node) end
    else
      redis.call('HSET', hash, key, value:sub(2))
      if entry then
        redis.call('ZADD', entry, stamp, node)
        redis.call('EXPIRE', entry, entrySeconds)
      end
    end
    keys[#keys + 1] = key
  end
  return keys
end

local function note(number, keys)
  redis.call('XADD', log, 'MAXLEN', '~', logLength, whole(number) .. '-0', 'keys', cmsgpack.pack(keys))
end

local function publish(number)
  version = number
  redis.call('HSET', lease, 'version', whole(number))
end

-- The queue and the backlog are lists of a version and the parts of the write that leads to it.
local function leadsTo(list) return tonumber(redis.call('LINDEX', list, 0)) end

-- settle applies one part of the backlog. Followers hear of the write only after the last.
local function settle(next)
  local part = cmsgpack.unpack(redis.call('RPOP', backlog))
  local left = redis.call('LLEN', backlog) - 1
  note(next - left, apply(records, part, 1))
  if left == 0 then
    redis.call('DEL', backlog)
    publish(next)
  end
end

-- A draft says under the empty key which version it is for and how many parts it has,
-- so that a part which Redis has lost, or which arrives after its sender gave up, is noticed.
local function label(next, parts) return whole(next) .. '/' .. parts end

local function drafted(next, parts) return redis.call('HGET', draft, '') == label(next, parts) end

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
  local unsettled = leadsTo(backlog)
  while unsettled and version ~= unsettled do settle(unsettled) end
  local number = math.max(known + 1, fence + 1, version + 1, now)
  renew(number, 'behind')
  redis.call('UNLINK', draft) -- a large one would hold Redis up as it expired
  return {whole(number), unpack(anyone.look())}
end

-- changes returns a later version than since, and the records that differ in it as pairs like apply's.
function anyone.changes(since)
  local entries = redis.call('XRANGE', log, whole(since), whole(version), 'COUNT', 100)
  if #entries == 0 or entries[1][1] ~= whole(since) .. '-0' then return stale() end
  local reply = {whole(since)}
  for i = 2, #entries do
    if #reply > 2 * replyRecords then break end
    reply[1] = entries[i][1]:sub(1, -3)
    for _, key in ipairs(cmsgpack.unpack(entries[i][2][2])) do
      local value = redis.call('HGET', records, key)
      reply[#reply + 1] = key
      reply[#reply + 1] = value and '=' .. value or ''
    end
  end
  return reply
end

-- write also renews. Versions between confirmed and next are the owner's own writes whose
-- answers were lost, and it sends those changes again, as it does any that are left in the backlog.
-- A sync window counts from when the write was sent, as its owner may never get the answer.
function owner.write(mine, confirmed, next, count, sent, synchronous)
  if fence ~= mine or version < confirmed or version >= next then return stale() end
  if leadsTo(backlog) then redis.call('UNLINK', backlog) end
  local keys = apply(records, ARGV, 12)
  if redis.call('HLEN', records) ~= count then -- evicted, or deleted by hand
    renew(mine, 'behind', sent)
    return stale()
  end
  if #keys > 0 then
    note(next, keys)
    publish(next)
  end
  renew(mine, synchronous == 1 and 'current' or 'behind', sent)
  return {}
end

-- queue adds a part to a write that is too large for one command, of which Redis has some parts already.
function owner.queue(mine, next, parts)
  if parts == 0 then
    redis.call('UNLINK', queue)
    redis.call('RPUSH', queue, whole(next))
  elseif leadsTo(queue) ~= next then
    return stale()
  end
  redis.call('RPUSH', queue, cmsgpack.pack({unpack(ARGV, 9)}))
  redis.call('EXPIRE', queue, draftSeconds)
  return {}
end

-- commit decides that the queued write is made: by its owner's calls of settle, or else by the next claim.
function owner.commit(mine, confirmed, next, parts)
  if fence ~= mine or version < confirmed or version > next - parts then return stale() end
  if leadsTo(queue) ~= next or redis.call('LLEN', queue) ~= parts + 1 then return stale() end
  redis.call('RENAME', queue, backlog)
  redis.call('PERSIST', backlog)
  return {}
end

function owner.settle(mine, next)
  if leadsTo(backlog) ~= next then return stale() end
  settle(next)
  return {}
end

-- stage makes changes to a draft of all the records.
function owner.stage(mine, next, parts)
  if parts == 0 then
    redis.call('UNLINK', draft)
  elseif not drafted(next, parts) then
    return stale()
  end
  renew(mine, 'behind')
  apply(draft, ARGV, 9)
  redis.call('HSET', draft, '', label(next, parts + 1))
  redis.call('EXPIRE', draft, draftSeconds)
  return {}
end

function owner.swap(mine, next, parts, count)
  if fence ~= mine or version >= next or not drafted(next, parts) or redis.call('HLEN', draft) ~= count + 1 then return stale() end
  redis.call('HDEL', draft, '')
  redis.call('UNLINK', records, log, backlog)
  if count > 0 then
    redis.call('RENAME', draft, records)
    redis.call('PERSIST', records)
  end
  note(next, {})
  publish(next)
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
for i = 1, 6 do numbers[i] = tonumber(ARGV[5 + i]) end
local reply = (anyone[operation] or owner[operation])(unpack(numbers, 1, 6))
if not reply.err then table.insert(reply, 1, stamp) end
return reply
